# Fit coxph with a gamma frailty to a CSV file: to its first rows as a warm-up, and then for each line of input.
library(survival)
data <- read.csv(commandArgs(TRUE)[1])
job <- function(rows) {
  fit <- coxph(Surv(time, status) ~ Z1 + Z2 + Z3 + frailty(id), rows, ties = "breslow")
  summary(fit)
  cat(coef(fit), fit$history[[1]]$theta, "\n")
  flush(stdout())
}
job(data[1:2000, ])
input <- file("stdin", "r")
while (length(readLines(input, 1))) job(data)
