# Writes the R files beside it: Rscript make.R
frame <- data.frame(y = c(0L, 0L, 2L, 1L, NA, 3L), row.names = letters[1:6])
frame$series <- ts(c(1, 1, 0, 0, 0, 0), start = c(2019, 3), frequency = 4)
frame$scaled <- scale(c(4, 4, 1, 1, 1, 1))
frame$pair <- cbind(dead = c(0, 0, 1, 2, 1, 1), alive = c(2, 3, 1, 1, 2, 2))
frame$powers <- I(cbind(1:6, (1:6)^2))
frame$inner <- data.frame(u = c(1, 1, 0, 0, 0, 0), v = 6:1)
frame$day <- as.Date("2021-03-01") + c(0, 1, 30, NA, 400, 401)
frame$moment <- as.POSIXct("2021-03-01 12:00:00", tz = "UTC") + 0:5
frame$wait <- as.difftime(c(1, 2, 3, NA, 5, 6), units = "mins")
frame$flag <- c(TRUE, FALSE, NA, TRUE, TRUE, FALSE)
frame$town <- c("Gen\u00e8ve", iconv("Gen\u00e8ve", "UTF-8", "latin1"), "NA", NA, "", "a b?\\")
frame$grade <- addNA(factor(c("low", "high", NA, "low", "low", "high"), c("low", "high")))
frame$count <- 1:6
frame$code <- as.character(c(7L, 8L, NA, 7L, 8L, 7L))
frame$sorted <- sort(c(6, 5, 4, 3, 2, 1))
frame$lists <- I(list(1, 2:3, "a", NULL, 5, 6))
saveRDS(frame, "columns.rds")
saveRDS(frame, "columns-ascii.rds", ascii = TRUE, version = 2)
writeBin(serialize(frame, NULL, xdr = FALSE), "columns-native.rds")
saveRDS(ts(cbind(y = c(0, 0, 2), x = c(1, 1, 0)), start = 1990), "series.rds")

# A frame behind objects of every other type, and more of them than Python's stack is deep.
visits <- data.frame(y = c(0, 1, 2, 1), rare = c(1, 0, 0, 0))
fit <- lm(y ~ rare, visits)
compiled <- compiler::cmpfun(function(n, ...) {
  inner <- function(k) k + 1
  for (i in seq_len(n)) n <- inner(n) + inner(n)
  n
})
closure <- (function(lazy, absent, ...) function() lazy)(1 + 2, , 3)
others <- list(
  as.raw(1:3), 1i, quote(a + b), expression(a), sum, `if`, new.env(), emptyenv(), baseenv(),
  globalenv(), .BaseNamespaceEnv, asNamespace("stats"), as.environment("package:stats"),
  new("externalptr"), setClass("Point", representation(x = "numeric"))(x = 1)
)
many <- paste0("n", 1:1200)
for (name in many) assign(name, 1)
by_group <- split(visits, visits$rare)
objects <- c("fit", "by_group", "compiled", "closure", "others", many, "visits")
suppressWarnings(save(list = objects, file = "workspace.RData", compress = "xz"))
saveRDS(list(old = visits, new = visits[1:2, ]), "frames.rds")
