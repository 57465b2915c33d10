# Usage: Rscript survreg.R DISTRIBUTION DATA.csv
# Prints what report.R does.
arguments <- commandArgs(trailingOnly = TRUE)
library(survival)
data <- read.csv(arguments[2])
data$time <- with(data, Surv(ifelse(left > 0, left, NA), ifelse(right < Inf, right, NA), type = "interval2"))
source("report.R")
report(function() survreg(time ~ z1 + z2, data, dist = arguments[1]), function(model) model$loglik[2])
