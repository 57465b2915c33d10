# Usage: Rscript coxdual.R DATA.csv
# Prints what report.R does, then each transition's knots on a line. Prints nothing if coxinterval
# is not installed.
if (!suppressWarnings(suppressMessages(require(coxinterval)))) quit()
wide <- read.csv(commandArgs(trailingOnly = TRUE)[1])
wide$id <- seq_len(nrow(wide))
wide$death <- wide$death == "True"
wide$ill <- is.finite(wide$right)
wide$later <- wide$left < wide$time
well <- function(to) with(wide, data.frame(
  id, z, from = 0, to, start = 0, stop = ifelse(left > 0, left, NA),
  status = as.numeric(to == 2 & death & !later)
))
last <- with(wide[wide$later, ], data.frame(
  id, z, from = ifelse(ill, 1, NA), to = 2, start = ifelse(ill, right, NA), stop = time,
  status = as.numeric(death)
))
long <- rbind(well(1), well(2), last)
long <- long[order(long$id), ]
# coxinterval 1.2 names the transition by trans(), and 1.3 by strata().
term <- if ("trans" %in% getNamespaceExports("coxinterval")) "trans" else "strata"
formula <- as.formula(paste0(
  "Surv(start, stop, status) ~ cluster(id) + ", term, "(from, to) + I(z * (to == 1)) + ",
  "I(z * (from %in% 0 & to == 2)) + I(z * (from %in% c(NA, 1) & to == 2))"
))
fit <- function() coxdual(formula, data = long, iter.max = 50000)
source("report.R")
model <- report(fit, function(model) tail(model$loglik, 1))
for (knots in split(model$basehaz$time, model$basehaz$trans)) cat(format(knots, digits = 17), "\n")
