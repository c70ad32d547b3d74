# Writes splines.json. Run from this folder.
library(survival)
library(splines)
veteran <- read.csv("../../bayesfrail/datasets/veteran.csv")
new <- data.frame(age = c(20, 34, 57.5, 81, 95), karno = c(0, 10, 55, 99, 120), trt = c(1, 2, 1, 2, 2))
terms <- c(
  "ns(age)", "ns(age, 2)", "ns(age, df = 3)", "splines::ns(age, df=4)", "ns(age, df=7)",
  "ns(age, knots = c(65, 50), Boundary.knots = c(40, 75))", "ns(age, df=3, Boundary.knots=c(45, 70), intercept=FALSE)",
  "ns(age, df=4, intercept=TRUE)", "ns(karno, df=8)", "ns(pmax(karno, 50), df=4)", "ns(pmin(karno, 70), df=4)",
  "ns(log(age), knots=c(log(55))) * trt"
)
lines <- sapply(terms, function(term) {
  fit <- suppressWarnings(coxph(as.formula(paste("Surv(time, status) ~", term)), veteran, ties = "breslow"))
  lp <- suppressWarnings(predict(fit, new, type = "lp", reference = "zero", se.fit = TRUE))
  parts <- list(coef = na.omit(coef(fit)), lp = lp$fit, se = lp$se.fit)
  numbers <- sapply(parts, function(x) paste(sprintf("%.10g", x), collapse = ", "))
  sprintf(' "%s": {%s}', term, paste(sprintf('"%s": [%s]', names(parts), numbers), collapse = ", "))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "splines.json")
