# Writes r_classes.rds and r_ratetable.rda, so that the tests need no R. Run it in this folder.
days <- as.Date(c("1994-01-15", NA, "1959-12-01"))
d <- data.frame(row = 1:3)
d$big <- bit64::as.integer64(c("123456789012345679", NA, "-120"))
d$date <- structure(as.integer(days) + 3653L, class = "date")
d$idate <- data.table::as.IDate(days)
d$chron <- chron::chron(as.numeric(days) + 3653, origin. = c(month = 1, day = 1, year = 1960))
d$zoned <- as.POSIXct(as.character(days), tz = "Pacific/Auckland")
d$month <- zoo::as.yearmon(days)
d$quarter <- zoo::as.yearqtr(days)
d$hms <- hms::hms(hours = c(48, NA, 24))
d$duration <- lubridate::ddays(c(2, NA, 1))
d$period <- lubridate::days(1:3)
d$units <- units::set_units(1:3, "d")
d$text <- c("\u010drevo", NA, iconv("c\u00f4lon", "UTF-8", "latin1"))
saveRDS(d, "r_classes.rds")

rates <- structure(
  array(1:12 / 1e6, c(2, 3, 2), list(c("male", "female"), 0:2, c(1990, 2000))),
  dimid = c("sex", "age", "year"), type = c(1, 2, 3), class = "ratetable",
  cutpoints = list(NULL, c(0, 1, 5) * 365.241, structure(c(10958L, 14610L), class = "date")),
  summary = local(function(R) "", list2env(list(bytes = as.raw(1:3)), parent = .BaseNamespaceEnv))
)
save(rates, file = "r_ratetable.rda")
