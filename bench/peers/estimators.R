# Time popEpi's life table and survival's Aalen-Johansen: Rscript estimators.R PATIENTS.csv RATES.csv TASK...
# Each task prints its name, its seconds, and its estimate and standard error at five years.
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
rates <- setNames(read.csv(arguments[2])[c("sex", "year", "age", "rate")], c("sex", "per", "agegroup", "haz"))
lexis <- Epi::Lexis(entry = list(fot = 0, per = year, agegroup = age), exit = list(fot = time),
                    exit.status = dead, entry.status = 0L, data = d, notes = FALSE)

life_table <- function(method, per_year) {
  fit <- popEpi::survtab(Surv(fot, lex.Xst) ~ 1, lexis, surv.type = "surv.rel", relsurv.method = method,
                         breaks = list(fot = 0:(5 * per_year) / per_year), pophaz = rates)
  unlist(as.data.frame(fit)[nrow(fit), paste0(c("r.", "SE.r."), method)])
}

incidence <- function() {
  fit <- summary(survfit(Surv(time, factor(cause)) ~ 1, d), times = 5)
  c(fit$pstate[, 2], fit$std.err[, 2])
}

tasks <- list(
  ederer2_years = function() life_table("e2", 1),
  ederer2_months = function() life_table("e2", 12),
  pohar_perme_months = function() life_table("pp", 12),
  incidence = incidence
)
invisible(tasks$ederer2_years())  # The first call loads packages.
for (name in arguments[-(1:2)]) {
  seconds <- system.time(result <- tasks[[name]]())[["elapsed"]]
  cat(name, seconds, result, "\n")
}
