# What R's msm, survey and survival give on the bundled simulated survey.
#
# Run it from the project's root: Rscript tests/fitting/r_answers/make.R
# It rewrites the CSV files in this folder, which tests/fitting/test_r_answers.py reads. So the
# tests compare msxr with these packages even where R is not installed.

suppressPackageStartupMessages({
  library(msm)
  library(survey)
  library(survival)
})

save_answers <- function(rows, name) {
  numeric <- vapply(rows, is.double, TRUE)
  rows[numeric] <- lapply(rows[numeric], signif, 12)
  path <- file.path("tests", "fitting", "r_answers", name)
  write.csv(rows, path, row.names = FALSE, quote = FALSE)
}

states <- c("healthy", "disabled", "dead")
panel <- read.csv(file.path("datasets", "survey.csv.gz"))
panel$older <- (panel$age - 75) / 10 # msm overflows on raw ages
panel$male <- as.numeric(panel$sex == "male")
panel$code <- match(panel$state, states, nomatch = 99)

# To have a register, pretend that each change of state happened at the interview that found it.
# A survivor's last row, whose state is unknown, then repeats the state before it.
register <- panel
closing <- which(register$code == 99)
register$code[closing] <- register$code[closing - 1]
starts <- which(duplicated(register$id, fromLast = TRUE))
stays <- transform(
  register[starts, ],
  start = age, stop = register$age[starts + 1],
  origin = states[code], destination = states[register$code[starts + 1]]
)

# msm, on every eighth person

fit_msm <- function(model, data, ...) {
  guess <- rbind(c(0, 0.05, 0.02), c(0.15, 0, 0.08), c(0, 0, 0))
  data <- data[data$id %% 8 == 0, ]
  fit <- do.call(msm, list(
    code ~ age, subject = quote(id), data = data, qmatrix = guess, covariates = ~ older + male,
    center = FALSE, control = list(fnscale = nrow(data), reltol = 1e-15, maxit = 2000), ...
  ))
  cells <- which(guess > 0, arr.ind = TRUE)
  terms <- c(logbaseline = "Intercept", older = "older", male = "male")
  do.call(rbind, lapply(names(terms), function(name) {
    data.frame(
      model, origin = states[cells[, 1]], destination = states[cells[, 2]], term = terms[[name]],
      estimate = fit$Qmatrices[[name]][cells], se = fit$QmatricesSE[[name]][cells],
      deviance = fit$minus2loglik
    )
  }))
}

unknown <- list(censor = 99, censor.states = c(1, 2))
save_answers(rbind(
  do.call(fit_msm, c(list("dated_deaths", panel, deathexact = 3), unknown)),
  do.call(fit_msm, c(list("undated_deaths", panel), unknown)),
  # msm numbers the transitions by row, so the second and the fourth are the deaths.
  do.call(fit_msm, c(
    list("shared", panel, deathexact = 3, constraint = list(male = c(1, 2, 3, 2))), unknown
  )),
  fit_msm("all_dated", register, exacttimes = TRUE)
), "msm.csv")

# survey, on each person's survival from the first row to the last

people <- panel[!duplicated(panel$id), ]
last <- panel[!duplicated(panel$id, fromLast = TRUE), ]
people$died <- as.numeric(last$state == "dead")
people$years <- last$age - people$age
design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = people)

fit_survey <- function(model, design, formula = died ~ older + male, family = quasibinomial) {
  fit <- svyglm(formula, design, family = family, control = glm.control(1e-13, 100))
  data.frame(
    model, term = c("Intercept", "older", "male"), estimate = coef(fit), se = as.vector(SE(fit))
  )
}

save_answers(rbind(
  fit_survey("weights", svydesign(~1, weights = ~weight, data = people)),
  fit_survey("strata", design),
  fit_survey("subset", subset(design, age >= 70 & cluster %% 7 != 0)),
  fit_survey("jackknife", as.svrepdesign(design, type = "JKn")),
  fit_survey("rates", design, died ~ older + male + offset(log(years)), quasipoisson)
), "survey.csv")

# survival, on the register: events and person-years in five-year groups, and Poisson regressions

stays$moved <- stays$destination != stays$origin
pieces <- survSplit(Surv(start, stop, moved) ~ ., stays, cut = c(70, 80, 90), episode = "decade")
counts <- coefficients <- NULL
for (from in states[1:2]) {
  for (to in setdiff(states, from)) {
    own <- stays[stays$origin == from, ]
    table <- pyears(
      Surv(stop - start, destination == to) ~ tcut(start, c(seq(65, 95, 5), 200)), own, scale = 1
    )
    counts <- rbind(counts, data.frame(
      origin = from, destination = to, age = seq(65, 95, 5),
      events = as.vector(table$event), exposure = as.vector(table$pyears)
    ))
    fit <- glm(
      moved & destination == to ~ male + factor(decade) + offset(log(stop - start)), poisson,
      pieces[pieces$origin == from, ], control = glm.control(1e-13, 100)
    )
    coefficients <- rbind(coefficients, data.frame(
      origin = from, destination = to, term = c("Intercept", "male", "70", "80", "90"),
      estimate = coef(fit), se = sqrt(diag(vcov(fit)))
    ))
  }
}
save_answers(counts, "survival_pyears.csv")
save_answers(coefficients, "survival_split.csv")

packages <- c("base", "msm", "survey", "survival")
versions <- vapply(packages, function(name) format(packageVersion(name)), "")
save_answers(data.frame(package = packages, version = versions), "versions.csv")
