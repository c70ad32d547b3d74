# Writes survival.json. Run from this folder.
library(survival)
data <- function(name) read.csv(sprintf("../../bayesfrail/datasets/%s.csv", name))
veteran <- data("veteran"); cgd <- data("cgd"); channing <- read.csv("channing.csv")
out <- list()
for (ties in c("breslow", "efron")) {
  fit <- coxph(Surv(time, status) ~ karno + age + strata(trt), veteran, ties = ties)
  curve <- summary(survfit(fit, data.frame(karno = 60, age = 50, trt = 2), conf.type = "log-log"), times = c(10, 100, 300))
  out[[paste0(ties, "_martingale")]] <- residuals(fit)[1:8]
  out[[paste0(ties, "_schoenfeld")]] <- colSums(residuals(fit, "schoenfeld")^2)
  out[[paste0(ties, "_zph")]] <- sapply(c("km", "rank", "identity", "log"), function(t) cox.zph(fit, t)$table[, 1])
  out[[paste0(ties, "_tests")]] <- c(fit$wald.test, 2 * diff(fit$loglik), concordance(fit)$concordance)
  out[[paste0(ties, "_curve")]] <- c(curve$surv, curve$lower, curve$upper)
}
out$cgd_concordance <- concordance(coxph(Surv(start, stop, status) ~ treat + age, cgd, ties = "breslow"))$concordance
out$logrank <- sapply(0:1, function(rho) survdiff(Surv(time, status) ~ celltype + strata(trt), veteran, rho = rho)$chisq)
for (ci in c("plain", "logit", "log-log")) {
  fit <- survfit(Surv(time, status) ~ trt, veteran, conf.type = ci)
  at <- summary(fit, times = c(30, 200))
  out[[paste0("km_", ci)]] <- c(at$surv, at$std.err, at$lower, at$upper)
  out[[paste0("quantiles_", ci)]] <- sapply(quantile(fit, c(0.25, 0.5)), t)
}
out$rmst <- summary(fit, rmean = 300)$table[, c("rmean", "se(rmean)")]
at <- summary(survfit(Surv(entry, exit, death) ~ 1, channing[channing$male == 0, ]), times = c(75, 85, 95))
out$late_entry <- c(at$surv, at$std.err)
k <- seq_len(nrow(veteran)) - 1
surveyed <- transform(veteran, w = 30 + k %% 7 * 25, g = k %/% 2, id = k)
for (unit in c("g", "id")) {
  surveyed$unit <- surveyed[[unit]]
  for (ties in c("breslow", "efron")) {
    fit <- coxph(Surv(time, status) ~ karno + age, surveyed, weights = w, cluster = unit, ties = ties)
    out[[paste("sampled", ties, unit, sep = "_")]] <- c(coef(fit), sqrt(diag(vcov(fit))), fit$loglik[2], concordance(fit)$concordance)
  }
  # survreg's own robust errors leave the weights out in this version, so they are built from its residuals.
  fit <- survreg(Surv(time, status) ~ karno + age, surveyed, weights = w)
  influence <- residuals(fit, "dfbeta", weighted = TRUE, collapse = surveyed$unit)
  out[[paste0("sampled_weibull_", unit)]] <- c(coef(fit)[2:3], sqrt(colSums(influence^2))[2:3], fit$loglik[2], concordance(fit)$concordance)
}
lines <- sprintf(' "%s": [%s]', names(out), sapply(out, function(x) paste(sprintf("%.12g", x), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "survival.json")
