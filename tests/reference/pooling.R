# Writes pooling.csv and pooling_results.csv. Run it in this folder.
library(survival)
library(mice)

set.seed(1)
n <- 80
full <- data.frame(x = round(rnorm(n), 2), trt = rbinom(n, 1, 0.5), stage = factor(sample(c("a", "b", "c"), n, TRUE)))
lifetime <- rexp(n, exp(0.6 * full$x - 0.5 * full$trt + 0.5 * (full$stage == "c")))
data <- cbind(full, time = round(pmin(lifetime, 1.5), 4), status = as.integer(lifetime < 1.5))
data$x[sample(n, 25)] <- NA
data$stage[sample(n, 20)] <- NA
imputed <- mice(data, m = 5, printFlag = FALSE)
write.csv(complete(imputed, "long")[c(".imp", names(data))], "pooling.csv", row.names = FALSE, quote = FALSE)

fits <- with(imputed, coxph(Surv(time, status) ~ x + trt + stage, ties = "breslow"))
pooled <- pool(fits)
table <- summary(pooled, conf.int = TRUE)
test <- D1(fits, with(imputed, coxph(Surv(time, status) ~ x + trt, ties = "breslow")), dfcom = pooled$pooled$dfcom[1])
result <- data.frame(
  estimate = table$estimate, se = table$std.error, lower = table$conf.low, upper = table$conf.high, df = table$df,
  fmi = pooled$pooled$fmi, pvalue = table$p.value, row.names = table$term
)
result["D1 of stage", c("estimate", "df", "pvalue")] <- test$result[1, c(1, 3, 4)]
write.csv(signif(result, 10), "pooling_results.csv", quote = FALSE)
