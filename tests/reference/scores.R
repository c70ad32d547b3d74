# Writes scores.json. Run from this folder. Models are fitted to the odd rows, and scored on the even ones.
library(survival); library(riskRegression); library(prodlim)
data <- function(name) read.csv(sprintf("../../bayesfrail/datasets/%s.csv", name))
odd <- function(rows) rows[c(TRUE, FALSE), ]
even <- function(rows) rows[c(FALSE, TRUE), ]
score <- function(fit, formula, rows, times, ...) Score(list(fit = fit), formula, rows, times = times, se.fit = FALSE, ...)
veteran <- data("veteran"); mgus <- data("mgus2")
out <- list()
cox <- coxph(Surv(time, status) ~ karno + age + strata(trt), odd(veteran), ties = "breslow", x = TRUE)
out$auc <- score(cox, Surv(time, status) ~ 1, even(veteran), c(30, 100, 200))$AUC$score$AUC
# Times are whole days, so a sum over the days is the exact integral.
days <- score(cox, Surv(time, status) ~ 1, even(veteran), 0:200, metrics = "brier", summary = "ibs")$Brier$score
out$ibs <- days[days$model == "fit" & days$times %in% c(100, 200), ]$IBS
out$ibs_null <- days[days$model != "fit" & days$times %in% c(100, 200), ]$IBS
# Constant hazards give the cumulative incidence in closed form.
rate <- function(k) exp(-predict(survreg(Surv(time, cause == k) ~ age + sex, odd(mgus), dist = "exponential"), even(mgus), type = "lp"))
rates <- sapply(1:2, rate)
for (cause in 1:2) {
  risk <- rates[, cause] / rowSums(rates) * (1 - exp(-outer(rowSums(rates), c(60, 120))))
  out[[paste0("auc_cause_", cause)]] <- score(risk, Hist(time, cause) ~ 1, even(mgus), c(60, 120), cause = cause)$AUC$score$AUC
}
lines <- sprintf(' "%s": [%s]', names(out), sapply(out, function(x) paste(sprintf("%.12g", x), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "scores.json")
