# Carry data frames between R and fasthaz. reticulate's own conversion turns a logical NA into TRUE and an integer NA
# into -2147483648, and stops at a missing date. Here each column crosses as doubles, with its kind and its levels.

to_py <- function(frame) {
  stopifnot(is.data.frame(frame))
  # These classes add nothing to the values. cal.yr and yrs are decimal years, and Hmisc's labelled is a caption.
  plain <- c("AsIs", "numeric", "integer", "logical", "character", "cal.yr", "yrs", "labelled")
  pack <- function(x, name) {
    if (inherits(x, "POSIXt")) { # As the clock showed it, so that no date moves with the time zone.
      clock <- as.POSIXlt(x)
      kind <- "time"
      x <- as.numeric(as.Date(clock)) * 86400 + clock$hour * 3600 + clock$min * 60 + clock$sec
    } else if (inherits(x, "Date")) {
      kind <- "date"
    } else if (inherits(x, "date")) { # The packages date and relsurv count days from 1960.
      kind <- "date"
      x <- as.numeric(unclass(x)) - 3653
    } else if (inherits(x, "dates")) { # chron counts days from an origin of its own.
      kind <- "date"
      origin <- if (is.null(attr(x, "origin"))) c(1, 1, 1970) else attr(x, "origin")
      x <- as.numeric(unclass(x)) + as.numeric(as.Date(ISOdate(origin[3], origin[1], origin[2])))
    } else if (inherits(x, "difftime")) {
      kind <- "duration"
      x <- as.numeric(x, units = "secs")
    } else if (is.factor(x)) {
      kind <- if (is.ordered(x)) "ordered" else "factor"
      x <- factor(x, levels(x)) # A level that is itself NA becomes missing.
    } else if (is.atomic(x) && !is.complex(x) && all(oldClass(x) %in% plain) && is.null(attr(x, "labels"))) {
      kind <- typeof(x)
      if (is.character(x)) x <- factor(x, unique(x))
    } else {
      stop(sprintf(
        "'%s' has the class %s. Make it numeric, a Date or a factor (haven::as_factor does so for labels), or drop it.",
        name, class(x)[1]
      ), call. = FALSE)
    }
    if (length(x) != nrow(frame)) stop(sprintf("'%s' is a matrix. Make a column of each.", name), call. = FALSE)
    list(enc2utf8(name), kind, writeBin(as.double(unclass(x)), raw()), as.list(enc2utf8(as.character(levels(x)))))
  }
  reticulate::import("fasthaz._files.reticulate", convert = FALSE)$unpack(unname(Map(pack, frame, names(frame))))
}

to_r <- function(result) {
  if (!inherits(result, "python.builtin.object")) return(result)
  packed <- reticulate::import("fasthaz._files.reticulate", convert = FALSE)$pack(result)
  unpack <- function(column) {
    x <- readBin(column$values, "double", length(column$values) / 8)
    x[is.na(x)] <- NA
    levels <- as.character(unlist(column$levels))
    switch(column$kind,
      double = x,
      integer = as.integer(x),
      logical = as.logical(x),
      character = levels[x],
      factor = ,
      ordered = factor(x, seq_along(levels), levels, ordered = column$kind == "ordered"),
      date = as.Date(x, origin = "1970-01-01"),
      time = as.POSIXct(x, origin = "1970-01-01", tz = "UTC"),
      duration = as.difftime(x / 86400, units = "days")
    )
  }
  packed <- reticulate::py_to_r(packed)
  if (is.null(packed$columns)) return(packed$value)
  columns <- stats::setNames(lapply(packed$columns, unpack), vapply(packed$columns, function(column) column$name, ""))
  switch(packed$shape,
    frame = list2DF(columns),
    named = stats::setNames(columns[[2]], columns[[1]]),
    vector = columns[[1]]
  )
}
