# Usage: Rscript peers.R CONTENDER PATIENTS.csv [LIFE_TABLE.csv]. Prints the seconds taken, then the answer.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])

# Vectorised R from the formulas: nlminb with no derivatives, then a numerical Hessian. It starts at the true values.
plain_gh <- function() {
  x <- as.matrix(d[c("agec", "sex", "w")])
  died <- d$dead == 1
  minus_loglik <- function(p) {
    sigma <- exp(p[1]); kappa <- exp(p[2]); alpha <- exp(p[3])
    a <- drop(x %*% p[4:6]); b <- drop(x %*% p[7:9])
    u <- d$time * exp(a)
    z <- (u / sigma)^kappa
    log_weibull <- log(-expm1(-z))
    log_survival <- log(-expm1(alpha * log_weibull))
    hazard <- alpha * kappa * z / u * exp((alpha - 1) * log_weibull - z - log_survival + b)
    value <- -sum(log(d$rate[died] + hazard[died])) - sum(log_survival * exp(b - a))
    if (is.finite(value)) value else Inf
  }
  best <- nlminb(c(log(c(1.75, 0.6, 2.5)), 0.1, 0.1, 0.1, 0.05, 0.2, 0.25), minus_loglik,
                 control = list(iter.max = 1000, eval.max = 2000))
  solve(numDeriv::hessian(minus_loglik, best$par))
  -best$objective
}

# The life table as R's rate table, in deaths a day.
if (length(arguments) > 2) {
  long <- read.csv(arguments[3])
  rates <- tapply(long$rate / 365.25, long[c("age", "year", "sex")], mean)
  ages <- as.numeric(dimnames(rates)$age)
  attributes(rates) <- list(
    dim = dim(rates), dimnames = dimnames(rates), type = c(2, 3, 1), class = "ratetable",
    cutpoints = list(ages * 365.25, as.Date(paste0(dimnames(rates)$year, "-01-01")), NULL)
  )
  d$dx <- as.Date(d$dx)
  d$days <- d$time * 365.25
  d$age_days <- d$age * 365.25
}

with_relsurv <- function() {
  fit <- relsurv::rs.surv(Surv(days, dead) ~ 1, d, rates, method = "pohar-perme",
                          rmap = list(age = age_days, year = dx, sex = sex))
  summary(fit, times = 5 * 365.25)$surv
}

# popEpi works on intervals, here of a month, and so approximates the estimator.
with_popepi <- function() {
  start <- popEpi::get.yrs(d$dx)
  lexis <- Epi::Lexis(entry = list(fot = 0, per = start, agegroup = age), exit = list(fot = time),
                      exit.status = dead, entry.status = 0L, data = d, notes = FALSE)
  hazards <- data.frame(sex = long$sex, per = long$year, agegroup = long$age, haz = long$rate)
  fit <- popEpi::survtab(Surv(fot, lex.Xst) ~ 1, lexis, surv.type = "surv.rel", relsurv.method = "pp",
                         breaks = list(fot = seq(0, 10, 1 / 12)), pophaz = hazards)
  fit$r.pp[which.min(abs(fit$Tstop - 5))]
}

contenders <- list(
  concordance = function() 2 * concordance(Surv(time, dead) ~ score, d, reverse = TRUE, timewt = "n/G2")$concordance - 1,
  rstpm2 = function() {
    suppressMessages(library(rstpm2))
    -stpm2(Surv(time, dead) ~ agec + sex + w + bhazard(rate), data = d, df = 4)@min
  },
  flexsurv = function() {
    flexsurv::flexsurvspline(Surv(time, dead) ~ agec + sex + w, data = d, k = 3, bhazard = rate)$loglik
  },
  # Its splines are on the log hazard, so its likelihood is of a neighbouring model.
  mexhaz = function() {
    mexhaz::mexhaz(Surv(time, dead) ~ agec + sex + w, data = d, base = "exp.ns", expected = "rate",
                   knots = quantile(d$time[d$dead == 1], 1:3 / 4))$loglik
  },
  relsurv = with_relsurv,
  popEpi = with_popepi,
  survexp = function() {
    sum(survexp(days ~ 1, d, ratetable = rates, method = "individual.h",
                rmap = list(age = age_days, year = dx, sex = sex)))
  },
  "nlminb+numDeriv" = plain_gh,
  survreg = function() survreg(Surv(time, dead) ~ agec + sex + w, d, dist = "weibull")$loglik[2]
)

suppressMessages(library(survival))
if (arguments[1] %in% rownames(installed.packages())) invisible(loadNamespace(arguments[1]))
seconds <- system.time(answer <- contenders[[arguments[1]]]())[["elapsed"]]
cat(sprintf("\n%.4f %.10f\n", seconds, answer))
