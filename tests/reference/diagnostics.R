# Writes diagnostics.json. Run from this folder.
library(survival)
library(splines)
data <- function(name) read.csv(sprintf("../../bayesfrail/datasets/%s.csv", name))
veteran <- data("veteran"); cgd <- data("cgd"); kidney <- data("kidney")
veteran$w <- 1 + (seq_len(nrow(veteran)) - 1) %% 3
out <- list()
# A table is stored as the sums of its columns against sin(1), sin(2), ..., to which every row contributes.
digest <- function(x) drop(sin(seq_len(NROW(x))) %*% as.matrix(x))
by_time <- function(x) rowsum(as.matrix(x), as.numeric(rownames(as.matrix(x))))  # tied events have no order
record <- function(name, fit, kinds) {
  for (kind in kinds) {
    values <- residuals(fit, kind)
    out[[paste(name, kind)]] <<- digest(if (kind == "scaledsch") by_time(values) else values)
  }
  out[[paste(name, "zph")]] <<- cox.zph(fit)$table[, "chisq"]
}
every <- c("deviance", "score", "dfbeta", "dfbetas", "scaledsch")
for (ties in c("breslow", "efron")) {
  fit <- function(formula, rows) do.call(coxph, list(formula, rows, ties = ties))
  record(paste(ties, "factor"), fit(Surv(time, status) ~ karno + celltype + strata(trt), veteran), every)
  record(paste(ties, "spline"), fit(Surv(time, status) ~ bs(age, df = 4) + trt * karno, veteran), every)
  recurrent <- fit(Surv(start, stop, status) ~ treat + age, cgd)
  record(paste(ties, "recurrent"), recurrent, every)
  for (kind in c("martingale", "score", "dfbeta"))
    out[[paste(ties, "collapsed", kind)]] <- digest(residuals(recurrent, kind, collapse = cgd$id))
  # Counts are compared with the rows repeated.
  copies <- rep(seq_len(nrow(veteran)), veteran$w)
  repeated <- fit(Surv(time, status) ~ karno + celltype, veteran[copies, ])
  record(paste(ties, "counts"), repeated, c())
  out[[paste(ties, "counts dfbeta")]] <- digest(residuals(repeated, "dfbeta", collapse = copies))
  out[[paste(ties, "counts deviance")]] <- digest(residuals(repeated, "deviance")[!duplicated(copies)])
  out[[paste(ties, "counts scaledsch")]] <- digest(by_time(residuals(repeated, "scaledsch")))
  sampled <- coxph(Surv(time, status) ~ karno + celltype, veteran, weights = w, robust = TRUE, ties = ties)
  out[[paste(ties, "sampled dfbeta")]] <- digest(residuals(sampled, "dfbeta"))
}
frail <- coxph(Surv(time, status) ~ age + female + frailty(id, theta = 0.5), kidney, ties = "breslow",
               control = coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 500))
out[["frailty deviance"]] <- digest(residuals(frail, "deviance"))
# The Cox model with the estimated log frailties as its offset.
kidney$log_frailty <- frail$frail[kidney$id]
record("frailty", coxph(Surv(time, status) ~ age + female + offset(log_frailty), kidney, ties = "breslow"), "scaledsch")
out[["weibull dfbeta"]] <- digest(residuals(survreg(Surv(time, status) ~ karno + age, veteran), "dfbeta")[, 2:3])
curve <- plot(cox.zph(coxph(Surv(time, status) ~ karno, veteran)), df = 2, nsmo = 2, plot = FALSE)
out[["line"]] <- c(curve$x, curve$y)
lines <- sprintf(' "%s": [%s]', names(out), sapply(out, function(x) paste(sprintf("%.9g", x), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "diagnostics.json")
