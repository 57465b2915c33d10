# Usage: Rscript msm.R DATA.csv
# Prints what report.R does for constant rates, or nothing if msm is not installed. Nobody may be
# alive in an unknown state at the end.
if (!suppressWarnings(suppressMessages(require(msm)))) quit()
wide <- read.csv(commandArgs(trailingOnly = TRUE)[1])
covariates <- setdiff(names(wide), c("left", "right", "time", "death", "entry"))
wide[covariates] <- scale(wide[covariates])  # which its search needs
wide$id <- seq_len(nrow(wide))
wide$death <- wide$death == "True"
rows <- function(when, state, kept) cbind(wide[c("id", covariates)], when, state)[kept, ]
long <- with(wide, rbind(
  rows(0, 1, TRUE), rows(left, 1, left > 0), rows(right, 2, right < Inf),
  rows(time, ifelse(death, 3, 2), death | right < time)
))
long <- long[order(long$id, long$when), ]
rates <- rbind(c(0, 0.1, 0.05), c(0, 0, 0.2), c(0, 0, 0))
fit <- function() msm(
  state ~ when, subject = id, data = long, qmatrix = rates, deathexact = 3,
  covariates = reformulate(covariates), control = list(fnscale = 2000, reltol = 1e-12, maxit = 1000)
)
source("report.R")
report(fit, function(model) -model$minus2loglik / 2)
