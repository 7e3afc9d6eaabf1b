# Usage: Rscript piecewise.R PATIENTS.csv. Prints the seconds that mexhaz's piecewise fit takes, then its log-likelihood.
suppressMessages(library(mexhaz))
d <- read.csv(commandArgs(trailingOnly = TRUE)[1])
seconds <- system.time(
  fit <- mexhaz(Surv(time, dead) ~ agec + sex + w, data = d, base = "pw.cst", knots = c(0.5, 1, 2, 3, 4), expected = "rate")
)[["elapsed"]]
cat(sprintf("\n%.4f %.6f\n", seconds, fit$loglik))
