"""Labelled arguments in, a kernel run over blocks of groups, labels out.

Arguments that many measures share are interpreted here. Read `apply` first.
"""
