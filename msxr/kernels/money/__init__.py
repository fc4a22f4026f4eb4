"""Present values, premiums and reserves, computed on plain arrays.

Read `schedule` first: it describes a cash flow and places its dates on a table's ages. Then read
`valuation`, which gives the expected present values. It takes the payments of a single interval
from `payments`, and adds them up over a policy's term with `spans`. The other modules each add one
feature: waiting periods (`episodes`), yield curves and growth (`discounting`), lives that go on
after the last row (`horizon`), variances (`moments`), yearly cash flows (`projection`), and
`reserves`.

Array shapes use these letters. An axis marked ``|1`` may have length 1, to be broadcast.

- B tables, A intervals of age, S living states, D destinations (the living, then the absorbing);
- E >= A intervals for which interest and amounts are known, since a guarantee can outlast a table;
- N ages at which a value is wanted, and K results that are computed side by side.
"""
