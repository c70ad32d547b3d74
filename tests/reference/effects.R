# Writes effects.json. Run from this folder.
library(survival); library(splines)
women <- read.csv("../../bayesfrail/datasets/gbsg.csv")
# The ratio of each row of `compared` against `reference`, with its 95% interval, from the rows' design.
contrast <- function(fit, compared, reference) {
  design <- function(rows) {
    model <- delete.response(terms(fit))
    model.matrix(model, model.frame(model, rows, xlev = fit$xlevels))[, names(coef(fit)), drop = FALSE]
  }
  L <- design(compared) - design(reference)
  k <- seq_len(ncol(L))
  estimate <- drop(L %*% coef(fit))
  se <- sqrt(rowSums(L %*% vcov(fit)[k, k] * L))
  c(exp(estimate), exp(estimate - qnorm(0.975) * se), exp(estimate + qnorm(0.975) * se))
}
wald <- function(fit, pattern) {
  k <- grep(pattern, names(coef(fit)))
  drop(coef(fit)[k] %*% solve(vcov(fit)[k, k], coef(fit)[k]))
}
right <- ~ hormon * factor(grade) + meno * bs(age, df = 4) + nodes + I(nodes^2)
fits <- list(cox = coxph(update(right, Surv(years, status) ~ .), women, ties = "efron"),
             lognormal = survreg(update(right, Surv(years, status) ~ .), women, dist = "lognormal"))
rows <- function(...) data.frame(modifyList(list(hormon = 0, grade = 1, meno = 1, age = 60, nodes = rep(3, 3)), list(...)))
out <- list()
for (name in names(fits)) {
  fit <- fits[[name]]
  out[[paste0(name, "_age")]] <- contrast(fit, rows(age = c(50, 55, 72)), rows())
  out[[paste0(name, "_nodes")]] <- contrast(fit, rows(nodes = c(1, 10, 20)), rows())
  out[[paste0(name, "_hormon")]] <- contrast(fit, rows(hormon = 1, grade = 1:3), rows(grade = 1:3))
  out[[paste0(name, "_tests")]] <- c(wald(fit, "hormon:"), wald(fit, "meno:"))
}
lines <- sprintf(' "%s": [%s]', names(out), sapply(out, function(x) paste(sprintf("%.12g", x), collapse = ", ")))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "effects.json")
