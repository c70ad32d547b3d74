# Time coxph with a gamma frailty on a CSV file, after a warm-up on its first rows. Prints JSON, as peers.py does.
library(survival)
data <- read.csv(commandArgs(TRUE)[1])
job <- function(rows) {
  fit <- coxph(Surv(time, status) ~ Z1 + Z2 + Z3 + frailty(id), rows, ties = "breslow")
  summary(fit)
  c(coef(fit), fit$history[[1]]$theta)
}
invisible(job(data[1:2000, ]))
seconds <- system.time(answer <- job(data))[["elapsed"]]
cat(sprintf("[%g, [%s]]\n", seconds, paste(answer, collapse = ", ")))
