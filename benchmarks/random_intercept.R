# mgcv's curves at 101 even times for each data set of a table: random_intercept.R FILE COVARIATE...
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
studies <- read.csv(arguments[1])
covariates <- arguments[-1]
# Every setting is mgcv's default, as every setting of ours is.
smooths <- c("s(time)", sprintf("s(time, by = %s)", covariates), 's(id, bs = "re")')

curves <- function(study) {
  study$id <- factor(study$id)
  model <- bam(reformulate(smooths, "y"), data = study)
  grid <- data.frame(time = seq(min(study$time), max(study$time), length.out = 101), id = study$id[1])
  grid[covariates] <- 0
  at <- function(rows) as.vector(predict(model, rows, exclude = "s(id)"))
  c(list(at(grid)), lapply(covariates, function(name) at(replace(grid, name, 1)) - at(grid)))
}
cat(jsonlite::toJSON(unname(lapply(split(studies, studies$set), curves)), digits = 8))
