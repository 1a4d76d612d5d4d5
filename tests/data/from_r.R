# Runs the R calls of docs/from-r.md on the bundled data, and writes from_r.jsonl, in which each
# stands beside our call. Run it from the top of the checkout.
suppressPackageStartupMessages({
  library(survival)
  library(clubSandwich)
})

pups <- read.csv("skics/datasets/data/rat_pups.csv")
pups <- transform(pups, w = 1 / ave(weight, litter, FUN = length), light = 1 * (weight < 6))
visits <- read.csv("skics/datasets/data/pbc_visits.csv")
visits <- transform(visits, w = 1 / ave(day, id, FUN = length), t = futime - day,
                    dead = 1 * (status == 2))

lines <- character()
case <- function(package, data, call, expect, rtol = 1e-6) {
  line <- list(data = data, call = call, expect = lapply(expect, unname), rtol = rtol,
               source = paste(package, packageVersion(package)))
  lines <<- c(lines, jsonlite::toJSON(line, auto_unbox = TRUE, digits = NA))
}
model <- function(kind, formula, options = "", fit = 'd, groups="id"') {
  sprintf('skics.ClusterWeighted%s(formula="%s"%s).fit(%s)', kind, formula, options, fit)
}
figures <- function(estimate, covariance) {
  list(r.params_ = estimate, r.params_cov_ = unclass(as.matrix(covariance))[, ])
}

# Generalised linear models

design <- survey::svydesign(ids = ~id, weights = ~w, data = visits)
for (one in list(
  list("LinearRegression", "albumin ~ sex + age", gaussian, gaussian),
  list("LogisticRegression", "I(bili > 3) ~ sex + age", binomial, quasibinomial),
  list("PoissonRegressor", "stage ~ sex + age", poisson, quasipoisson)
)) {
  formula <- as.formula(one[[2]])
  fit <- suppressWarnings(geepack::geeglm(formula, one[[3]](), visits, weights = w, id = id,
                                          corstr = "independence"))
  case("geepack", "pbc_visits", model(one[[1]], one[[2]]), figures(coef(fit), vcov(fit)), 1e-5)
  fit <- survey::svyglm(formula, design, family = one[[4]](), epsilon = 1e-12)
  case("survey", "pbc_visits", model(one[[1]], one[[2]], ', cov_type="CR1"'),
       figures(coef(fit), vcov(fit)), 1e-5)
}

by_litter <- 'd, groups="litter"'
fit <- lm(weight ~ sex + treatment, pups, weights = w)
terms <- coef_test(fit, "CR2", cluster = pups$litter)
joint <- Wald_test(fit, constrain_zero(3:4), "CR2", cluster = pups$litter)
case("clubSandwich", "rat_pups",
     model("LinearRegression", "weight ~ sex + treatment", ', cov_type="CR2"', by_litter),
     list("r.summary()[['std_error', 'df', 'pvalue']]" = cbind(terms$SE, terms$df_Satt, terms$p_Satt),
          "r.wald_test('treatment').pvalue" = joint$p_val))

litters <- 'd.assign(light=d.weight < 6, n=1).groupby(["litter", "treatment"], as_index=False)[["light", "n"]].sum(), groups="litter"'
fit <- survey::svyglm(light ~ treatment, survey::svydesign(~litter, weights = ~w, data = pups),
                      family = quasibinomial(), epsilon = 1e-12)
case("survey", "rat_pups",
     model("LogisticRegression", "light ~ treatment", ', cov_type="CR1"', paste0(litters, ', trials="n"')),
     figures(coef(fit), vcov(fit)), 1e-5)
counts <- aggregate(cbind(light, n = 1) ~ litter + treatment, pups, sum)
fit <- glm(cbind(light, n - light) ~ treatment, binomial, counts, epsilon = 1e-12)
case("stats", "rat_pups",
     model("LogisticRegression", "light ~ treatment", ', weighting="observation"', paste0(litters, ', trials="n"')),
     list(r.params_ = coef(fit)))

fit <- survey::svyglm(dead ~ sex + age + offset(log(t)), design, family = quasipoisson(), epsilon = 1e-12)
case("survey", "pbc_visits",
     model("PoissonRegressor", "I(1 * (status == 2)) ~ sex + age", ', cov_type="CR1"',
           'd, groups="id", exposure=d.futime - d.day'),
     figures(coef(fit), vcov(fit)), 1e-5)

# Other models

fit <- MASS::rlm(weight ~ sex + treatment, pups, weights = w * 1e6, wt.method = "case",
                 scale.est = "proposal 2", acc = 1e-12, maxit = 1000)
case("MASS", "rat_pups", model("HuberRegressor", "weight ~ sex + treatment", "", by_litter),
     list(r.params_ = coef(fit), r.scale_ = fit$s), 1e-5)

ours <- model("OrdinalRegression", "stage ~ sex + age")
fit <- ordinal::clm(factor(stage) ~ sex + age, data = visits, weights = w)
case("ordinal", "pbc_visits", ours, list(r.params_ = coef(fit)), 1e-5)
fit <- suppressWarnings(MASS::polr(factor(stage) ~ sex + age, visits, weights = w,
                                   control = list(reltol = 1e-14)))
case("MASS", "pbc_visits", ours, list(r.params_ = c(fit$zeta, coef(fit))), 1e-3)

fit <- nnet::multinom(factor(status) ~ sex + albumin, visits, weights = w, trace = FALSE, reltol = 1e-14)
case("nnet", "pbc_visits", model("LogisticRegression", "status ~ sex + albumin"),
     list(r.params_ = c(t(coef(fit)))), 1e-4)

# Survival

fit <- coxph(Surv(t, dead) ~ sex + age, visits, weights = w, cluster = id)
case("survival", "pbc_visits", model("CoxRegression", "Surv(futime - day, status == 2) ~ sex + age"),
     figures(coef(fit), vcov(fit)))
fit <- coxph(Surv(day, futime, dead) ~ albumin + age + strata(sex), visits, weights = w, cluster = id)
case("survival", "pbc_visits",
     model("CoxRegression", "Surv(futime, status == 2) ~ albumin + age", "",
           'd, groups="id", entry="day", strata="sex"'),
     figures(coef(fit), vcov(fit)))

fit <- survfit(Surv(t, dead) ~ 1, visits, weights = w, cluster = id, conf.type = "log-log")
at <- summary(fit, times = c(1000, 2000))
case("survival", "pbc_visits", "skics.stats.kaplan_meier(d.futime - d.day, d.status == 2, groups=d.id)",
     list("r.summary([1000, 2000]).iloc[:, :4]" = cbind(at$surv, at$std.err, at$lower, at$upper),
          r.median = summary(fit)$table[["median"]],
          "r.restricted_mean(2000).estimate.item()" = summary(fit, rmean = 2000)$table[["rmean"]]))

fit <- coxph(Surv(t, dead) ~ sex, visits, weights = w, cluster = id, ties = "breslow")
case("survival", "pbc_visits",
     'skics.stats.logrank(d.futime - d.day, d.status == 2, by=d.sex, groups=d.id, variance="robust")',
     list(r.statistic = c(fit$rscore)))

first <- visits[visits$day == 0, ]
incidence <- cmprsk::timepoints(cmprsk::cuminc(first$futime, first$status), c(1000, 3000))
case("cmprsk", "pbc_visits",
     'skics.stats.cumulative_incidence("futime", "status", groups="id", data=d[d.day == 0])',
     list("r.evaluate([1000, 3000])" = incidence$est))

# Effects and imputation

fit <- lm(weight ~ treatment * sex, pups, weights = w)
means <- summary(emmeans::emmeans(fit, ~treatment, by = "sex"))
case("emmeans", "rat_pups",
     'skics.effects.adjusted_means(skics.ClusterWeightedLinearRegression(formula="weight ~ treatment * sex"), d, by="treatment", within="sex", groups="litter")',
     list("r.estimate.unstack()" = matrix(means$emmean, ncol = 2)))

# Any three versions of a column serve to compare the rules.
fits <- lapply(1:3, function(k) {
  visits$filled <- ifelse(is.na(visits$chol), 100 * k, visits$chol)
  survey::svyglm(albumin ~ filled, survey::svydesign(~id, weights = ~w, data = visits))
})
pooled <- mice::pool(mice::as.mira(fits), dfcom = 311)$pooled
case("mice", "pbc_visits",
     paste0("skics.pool([", model("LinearRegression", "albumin ~ chol", ', cov_type="CR1"',
                                  'd.fillna({"chol": 100 * k}), groups="id"'), " for k in (1, 2, 3)])"),
     list("r.summary()[['estimate', 'std_error', 'df']]" = cbind(pooled$estimate, sqrt(pooled$t), pooled$df),
          r.missing_information = pooled$fmi))

# CR2 beyond least squares

fit <- glm(light ~ treatment, binomial, pups, epsilon = 1e-12)
terms <- coef_test(fit, "CR2", cluster = pups$litter)
case("clubSandwich", "rat_pups",
     model("LogisticRegression", "I(weight < 6) ~ treatment", ', cov_type="CR2", weighting="observation"', by_litter),
     list("r.summary()[['std_error', 'df']]" = cbind(terms$SE, terms$df_Satt)), 1e-5)

# With weights and covariates that vary within clusters, the two are close but not identical.
fit <- suppressWarnings(glm(I(bili > 3) ~ sex + age + albumin, binomial, visits, weights = w, epsilon = 1e-12))
terms <- coef_test(fit, "CR2", cluster = visits$id)
case("clubSandwich", "pbc_visits",
     model("LogisticRegression", "I(bili > 3) ~ sex + age + albumin", ', cov_type="CR2"'),
     list("r.summary()[['std_error', 'df']]" = cbind(terms$SE, terms$df_Satt)), 2e-3)

writeLines(lines, "tests/data/from_r.jsonl")
