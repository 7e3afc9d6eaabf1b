# Usage: Rscript peers.R CONTENDER PATIENTS.csv [LIFE_TABLE.csv]. Prints the seconds taken, then the answer.
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[2])

# Both of the authors' programs start at the true values, and fasthaz from its default.
truth <- c(1.75, 0.6, 2.5, 0.1, 0.1, 0.1, 0.05, 0.2, 0.25)
knots <- c(0, 0.5, 1.2, 2.5, 5)

with_hazreg <- function() {
  suppressMessages(library(matrixStats))
  x <- as.matrix(d[c("agec", "sex", "w")])
  -HazReg::GEHMLE(c(log(truth[1:3]), truth[-(1:3)]), d$time, d$dead, d$rate, hstr = "GH", dist = "EW", des = x,
                  des_t = x, method = "nlminb", maxit = 10000)$OPT$objective
}

# Runs those statements of their GH.R that define and maximise the GH likelihood, on our patients.
with_authors_script <- function() {
  suppressMessages(library(compiler))
  theirs <- list2env(list(x = as.matrix(d[c("agec", "sex", "w")]), sim = d$time, ind.cens = d$dead, hp.as = d$rate))
  wanted <- c("ae", "be", "ce", "beta", "betaH", "hexpw", "Hexpw", "log.likewG", "OPTEWG")
  for (statement in parse(file.path(Sys.getenv("AUTHORS_SCRIPTS"), "GH.R"))) {
    if (length(statement) == 3 && deparse(statement[[2]])[1] %in% wanted) eval(statement, theirs)
  }
  -theirs$OPTEWG$objective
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
  mexhaz = function() {
    mexhaz::mexhaz(Surv(time, dead) ~ agec + sex + w, data = d, base = "exp.ns", expected = "rate",
                   knots = knots[2:4], bound = knots[c(1, 5)])$loglik
  },
  survPen = function() {
    suppressMessages(library(survPen))
    survPen(~ smf(time, knots = c(0, 0.5, 1.2, 2.5, 5)) + agec + sex + w, d, t1 = time, event = dead,
            expected = rate)$ll.unpen
  },
  "survPen tensor" = function() {
    suppressMessages(library(survPen))
    d$sex <- factor(d$sex)
    d$stage <- factor(d$stage)
    survPen(~ tensor(time, age, knots = list(c(0, 0.25, 1, 2.5, 5, 10), c(35, 55, 68, 78, 90))) + sex + stage, d,
            t1 = time, event = dead, expected = rate)$ll.unpen
  },
  HazReg = with_hazreg,
  "authors' script" = with_authors_script,
  mexhaz_random = function() {
    mexhaz::mexhaz(Surv(time, dead) ~ agec + sex, data = d, base = "weibull", expected = "rate", random = "unit",
                   n.aghq = 15)$loglik
  },
  relsurv = with_relsurv,
  popEpi = with_popepi,
  survexp = function() {
    sum(survexp(days ~ 1, d, ratetable = rates, method = "individual.h",
                rmap = list(age = age_days, year = dx, sex = sex)))
  },
  survreg = function() survreg(Surv(time, dead) ~ agec + sex + w, d, dist = "weibull")$loglik[2]
)

suppressMessages(library(survival))
if (arguments[1] == "survPen tensor") invisible(loadNamespace("survPen"))
if (arguments[1] %in% rownames(installed.packages())) invisible(loadNamespace(arguments[1]))
seconds <- system.time(answer <- contenders[[arguments[1]]]())[["elapsed"]]
cat(sprintf("\n%.4f %.10f\n", seconds, answer))
