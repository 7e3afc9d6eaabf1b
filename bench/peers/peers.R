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

contenders <- list(
  "nlminb+numDeriv" = plain_gh,
  survreg = function() survreg(Surv(time, dead) ~ agec + sex + w, d, dist = "weibull")$loglik[2]
)

suppressMessages(library(survival))
seconds <- system.time(answer <- contenders[[arguments[1]]]())[["elapsed"]]
cat(sprintf("\n%.4f %.10f\n", seconds, answer))
