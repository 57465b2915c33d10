# Usage: Rscript icenreg.R ic_sp|ic_po|ic_np DATA.csv
# Prints what report.R does, or nothing if icenReg is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressWarnings(suppressMessages(require(icenReg)))) quit()
data <- read.csv(arguments[2])
fit <- switch(arguments[1],
  ic_sp = function() ic_sp(cbind(left, right) ~ z1 + z2, data = data, B = c(0, 1)),
  ic_po = function() ic_sp(cbind(left, right) ~ z1 + z2, data = data, model = "po", B = c(0, 1)),
  ic_np = function() ic_np(cbind(data$left, data$right), B = c(0, 1))
)
source("report.R")
report(fit, function(model) model$llk)
