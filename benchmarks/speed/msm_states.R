# Usage: Rscript msm_states.R plain|hidden VISITS.csv
# Prints what report.R does for four states, or nothing if msm is not installed.
if (!suppressWarnings(suppressMessages(require(msm)))) quit()
arguments <- commandArgs(trailingOnly = TRUE)
visits <- read.csv(arguments[2])
visits$first <- as.numeric(!duplicated(visits$id))
arrows <- function(from, to, value) replace(matrix(0, 4, 4), cbind(from, to), value)
fit <- if (arguments[1] == "plain") {
  function() msm(
    state ~ time, subject = id, data = visits, deathexact = 4, gen.inits = TRUE, center = FALSE,
    qmatrix = arrows(c(1, 1, 2, 2, 2, 3, 3), c(2, 4, 1, 3, 4, 2, 4), 0.1),
    covariates = reformulate(grep("^x", names(visits), value = TRUE)),
    control = list(fnscale = 500, maxit = 10000)
  )
} else {
  function() msm(
    state ~ time, subject = id, data = visits, deathexact = 4, obstrue = first,
    qmatrix = arrows(c(1, 1, 2, 2, 3), c(2, 4, 3, 4, 4), c(0.15, 0.02, 0.2, 0.08, 0.13)),
    ematrix = arrows(c(1, 2, 2, 3), c(2, 1, 3, 2), 0.1),
    control = list(fnscale = 200, reltol = 1e-10, maxit = 1000)
  )
}
source("report.R")
report(fit, function(model) -model$minus2loglik / 2)
