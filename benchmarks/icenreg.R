# Usage: Rscript icenreg.R ic_sp|ic_np DATA.csv
# Prints the best time and the log-likelihood, or nothing if icenReg is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(suppressMessages(require(icenReg)))) quit()
data <- read.csv(arguments[2])
fit <- switch(arguments[1],
  ic_sp = function() ic_sp(cbind(left, right) ~ z1 + z2, data = data, B = c(0, 1)),
  ic_np = function() ic_np(cbind(data$left, data$right), B = c(0, 1))
)
times <- c()
while (length(times) < 2 || sum(times) < 2) {
  times <- c(times, system.time(model <- fit())[["elapsed"]])
}
cat(min(times), format(model$llk, digits = 15), "\n")
