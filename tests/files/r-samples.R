# Writes the samples r-*.rds, r-*.rda and r-classes.csv. It needs the packages bit64 and lubridate.
clock <- c("2024-07-01 12:30:00", "2024-12-24 06:00:05", NA)
field <- data.frame(
  down = 3:1,
  big = bit64::as.integer64(c("3000000000", "-5", NA)),
  berlin = as.POSIXct(clock, tz = "Europe/Berlin"),
  day = as.Date(c("1969-12-31", NA, "2024-02-29")),
  grade = ordered(c("low", "high é", NA)),
  sorted = sort(c(2.5, 1, 7)),
  text = as.character(11:13),
  minutes = as.difftime(c(1, 2.5, 90), units = "mins")
)
field$parts <- as.POSIXlt(clock, tz = "Asia/Tokyo")
write.csv(field, "r-classes.csv", row.names = FALSE, fileEncoding = "UTF-8")
field$period <- lubridate::period(hour = c(1, 0, 0), minute = c(30, 1, 0), second = c(5, 0, 0), day = c(0, 0, 1))
field$roman <- as.roman(1:3)
saveRDS(field, "r-classes.rds")
saveRDS(field[names(field) != "big"], "r-classes-ascii.rds", ascii = TRUE, compress = FALSE)

model <- glm(c(1, 3, 2, 5) ~ c(1, 2, 3, 4), family = poisson)
bytes <- as.raw(1:5)
compiled <- compiler::cmpfun(function(x) sapply(x, function(y) if (y > 0) sum(y) else -y))
store <- new.env()
store$self <- store
down <- 10:1
save(model, bytes, compiled, store, down, field, file = "r-workspace.rda", compress = "xz")
