# Writes joint_tests.jsonl. Run it from the top of the checkout.
library(clubSandwich)

pups <- read.csv("skics/datasets/data/rat_pups.csv")
pups <- transform(pups, y = weight, g = litter, female = 1 * (sex == "Female"),
                  low = 1 * (treatment == "Low"), high = 1 * (treatment == "High"))
pups$w <- scan("tests/data/rat_pups_weights.txt")
visits <- read.csv("skics/datasets/data/pbc_visits.csv")
visits <- transform(visits, y = log(bili), g = id, female = 1 * (sex == "f"), years = day / 365.25)
visits$w <- scan("tests/data/pbc_visits_weights.txt")

cases <- function(name, d, features, sets) {
  lines <- character()
  for (weighted in c(FALSE, TRUE)) for (terms in sets) {
    d$weights <- (if (weighted) d$w else 1) / ave(d$y, d$g, FUN = length)
    fit <- lm(reformulate(features, "y"), d, weights = weights)
    covariance <- vcovCR(fit, d$g, type = "CR2")
    test <- Wald_test(fit, constrain_zero(terms), covariance, test = "HTZ")
    lines <- c(lines, jsonlite::toJSON(list(
      data = name, sample_weight = weighted, terms = I(terms), statistic = test$Fstat,
      df = c(test$df_num, test$df_denom), pvalue = test$p_val,
      source = paste("clubSandwich", packageVersion("clubSandwich"))
    ), auto_unbox = TRUE, digits = 12))
  }
  lines
}

writeLines(c(
  cases("rat_pups", pups, c("female", "low", "high"),
        list("low", c("low", "high"), c("female", "low", "high"))),
  cases("pbc_visits", visits, c("trt", "age", "female", "years"),
        list(c("trt", "years"), c("trt", "age", "female", "years")))
), "tests/data/joint_tests.jsonl")
