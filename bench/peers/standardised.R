# Age-standardised Pohar-Perme by popEpi, in intervals of a month: Rscript standardised.R PATIENTS.csv RATES.csv
suppressMessages(library(survival))
files <- commandArgs(TRUE)
d <- read.csv(files[1])
d$band <- cut(d$age, c(15, 45, 55, 65, 75, Inf), right = FALSE)
lexis <- Epi::Lexis(entry = list(fot = entry, per = year + entry, agegroup = age + entry), exit = list(fot = time),
                    exit.status = dead, entry.status = 0L, data = d, notes = FALSE)
rates <- setNames(read.csv(files[2])[c("sex", "year", "age", "rate")], c("sex", "per", "agegroup", "haz"))
fit <- popEpi::survtab(Surv(fot, lex.Xst) ~ group + adjust(band), lexis, surv.type = "surv.rel", relsurv.method = "pp",
                       breaks = list(fot = 0:60 / 12), pophaz = rates, weights = c(0.07, 0.12, 0.23, 0.29, 0.29))
fit <- as.data.frame(fit)[fit$Tstop %in% c(1, 5), c("group", "Tstop", "r.pp.as", "SE.r.pp.as")]
write.csv(setNames(fit, c("group", "time", "estimate", "std_error")), row.names = FALSE)
