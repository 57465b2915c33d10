# Prints a peer's best time, its log-likelihood, and the peak memory of R in GB (on Linux).
report <- function(fit, log_likelihood) {
  times <- c()
  while (length(times) < 2 || sum(times) < 2) {
    times <- c(times, system.time(model <- fit())[["elapsed"]])
  }
  peak <- NaN
  if (file.exists("/proc/self/status")) {
    line <- grep("^VmHWM", readLines("/proc/self/status"), value = TRUE)
    peak <- as.numeric(gsub("\\D", "", line)) * 1024 / 1e9
  }
  cat(min(times), format(log_likelihood(model), digits = 15), peak, "\n")
  invisible(model)
}
