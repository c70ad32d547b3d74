# Fit an exponential model with two crossed terms to a CSV file, as a Poisson one: to its first rows as a warm-up, and
# then for each line of input.
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
job <- function(rows) {
  fit <- glmer(status ~ Z1 + Z2 + Z3 + offset(log(time)) + (1 | surgeon) + (1 | device), rows, family = poisson)
  summary(fit)
  cat(fixef(fit)[-1], attr(VarCorr(fit)$device, "stddev"), "\n")
  flush(stdout())
}
job(data[1:2000, ])
input <- file("stdin", "r")
while (length(readLines(input, 1))) job(data)
