"""The works that docstrings cite, each as an item of a list."""

REFERENCES = {
    "aalen_1978": """
- Aalen, O. O., & Johansen, S. (1978). An empirical transition matrix for non-homogeneous
  Markov chains based on censored observations. Scandinavian Journal of Statistics, 5(3),
  141-150.""",
    "austin_2009": """
- Austin, P. C. (2009). Balance diagnostics for comparing the distribution of baseline
  covariates between treatment groups in propensity-score matched samples. Statistics in
  Medicine, 28(25), 3083-3107. doi:10.1002/sim.3697""",
    "barnard_1999": """
- Barnard, J., & Rubin, D. B. (1999). Small-sample degrees of freedom with multiple
  imputation. Biometrika, 86(4), 948-955. doi:10.1093/biomet/86.4.948""",
    "bayle_2020": """
- Bayle, P., Bayle, A., Janson, L., & Mackey, L. (2020). Cross-validation confidence intervals
  for test error. Advances in Neural Information Processing Systems, 33, 16339-16350.""",
    "bell_2002": """
- Bell, R. M., & McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
  regression with multi-stage samples. Survey Methodology, 28(2), 169-181.""",
    "brant_1990": """
- Brant, R. (1990). Assessing proportionality in the proportional odds model for ordinal
  logistic regression. Biometrics, 46(4), 1171-1178. doi:10.2307/2532457""",
    "chernozhukov_2018": """
- Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W., & Robins,
  J. (2018). Double/debiased machine learning for treatment and structural parameters. The
  Econometrics Journal, 21(1), C1-C68. doi:10.1111/ectj.12097""",
    "cong_2007": """
- Cong, X. J., Yin, G., & Shen, Y. (2007). Marginal analysis of correlated failure time data
  with informative cluster sizes. Biometrics, 63, 663-672.""",
    "datta_2005": """
- Datta, S., & Satten, G. A. (2005). Rank-sum tests for clustered data. Journal of the
  American Statistical Association, 100(471), 908-915. doi:10.1198/016214504000001583""",
    "datta_2008": """
- Datta, S., & Satten, G. A. (2008). A signed-rank test for clustered data. Biometrics, 64(2),
  501-507. doi:10.1111/j.1541-0420.2007.00923.x""",
    "efron_1977": """
- Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of
  the American Statistical Association, 72(359), 557-565. doi:10.1080/01621459.1977.10480613""",
    "fine_1999": """
- Fine, J. P., & Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
  competing risk. Journal of the American Statistical Association, 94(446), 496-509.
  doi:10.1080/01621459.1999.10474144""",
    "ghosh_2000": """
- Ghosh, D., & Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
  Biometrics, 56(2), 554-562. doi:10.1111/j.0006-341X.2000.00554.x""",
    "grambsch_1994": """
- Grambsch, P. M., & Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
  on weighted residuals. Biometrika, 81(3), 515-526. doi:10.1093/biomet/81.3.515""",
    "gray_1988": """
- Gray, R. J. (1988). A class of K-sample tests for comparing the cumulative incidence of a
  competing risk. The Annals of Statistics, 16(3), 1141-1154. doi:10.1214/aos/1176350951""",
    "gregg_2020": """
- Gregg, M., Datta, S., & Lorenz, D. (2020). Variance estimation in tests of clustered
  categorical data with informative cluster size. Statistical Methods in Medical Research,
  29(11), 3396-3408. doi:10.1177/0962280220928572""",
    "gregg_2022": """
- Gregg, M., Datta, S., & Lorenz, D. (2022). htestClust: A package for marginal inference of
  clustered data under informative cluster size. The R Journal, 14(2), 54-66.
  doi:10.32614/RJ-2022-024""",
    "hall_1988": """
- Hall, P., & Sheather, S. J. (1988). On the distribution of a studentized quantile. Journal of
  the Royal Statistical Society, Series B, 50(3), 381-391.
  doi:10.1111/j.2517-6161.1988.tb01735.x""",
    "hodges_1963": """
- Hodges, J. L., & Lehmann, E. L. (1963). Estimates of location based on rank tests. The
  Annals of Mathematical Statistics, 34(2), 598-611. doi:10.1214/aoms/1177704172""",
    "hoffman_2001": """
- Hoffman, E. B., Sen, P. K., & Weinberg, C. R. (2001). Within-cluster resampling. Biometrika,
  88(4), 1121-1134. doi:10.1093/biomet/88.4.1121""",
    "holm_1979": """
- Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian
  Journal of Statistics, 6(2), 65-70.""",
    "hothorn_2008": """
- Hothorn, T., Bretz, F., & Westfall, P. (2008). Simultaneous inference in general parametric
  models. Biometrical Journal, 50(3), 346-363. doi:10.1002/bimj.200810425""",
    "huang_2011": """
- Huang, Y., & Leroux, B. (2011). Informative cluster sizes for subcluster-level covariates
  and weighted generalized estimating equations. Biometrics, 67(3), 843-851.
  doi:10.1111/j.1541-0420.2010.01542.x""",
    "huber_1964": """
- Huber, P. J. (1964). Robust estimation of a location parameter. The Annals of Mathematical
  Statistics, 35(1), 73-101. doi:10.1214/aoms/1177703732""",
    "huber_2009": """
- Huber, P. J., & Ronchetti, E. M. (2009). Robust statistics (2nd ed.). Wiley.
  doi:10.1002/9780470434697""",
    "imbens_2016": """
- Imbens, G. W., & Kolesár, M. (2016). Robust standard errors in small samples: Some practical
  advice. Review of Economics and Statistics, 98(4), 701-712. doi:10.1162/REST_a_00552""",
    "kahan_2023": """
- Kahan, B. C., Li, F., Copas, A. J., & Harhay, M. O. (2023). Estimands in cluster-randomized
  trials: Choosing analyses that answer the right question. International Journal of
  Epidemiology, 52(1), 107-118. doi:10.1093/ije/dyac131""",
    "kaplan_1958": """
- Kaplan, E. L., & Meier, P. (1958). Nonparametric estimation from incomplete observations.
  Journal of the American Statistical Association, 53(282), 457-481.
  doi:10.1080/01621459.1958.10501452""",
    "koenker_1978": """
- Koenker, R., & Bassett, G. (1978). Regression quantiles. Econometrica, 46(1), 33-50.
  doi:10.2307/1913643""",
    "korn_1998": """
- Korn, E. L., & Graubard, B. I. (1998). Confidence intervals for proportions with small
  expected number of positive counts estimated from survey data. Survey Methodology, 24(2),
  193-201.""",
    "li_1991": """
- Li, K. H., Raghunathan, T. E., & Rubin, D. B. (1991). Large-sample significance levels from
  multiply imputed data using moment-based statistics and an F reference distribution. Journal
  of the American Statistical Association, 86(416), 1065-1073.
  doi:10.1080/01621459.1991.10475152""",
    "li_2018": """
- Li, F., Morgan, K. L., & Zaslavsky, A. M. (2018). Balancing covariates via propensity score
  weighting. Journal of the American Statistical Association, 113(521), 390-400.
  doi:10.1080/01621459.2016.1260466""",
    "li_2025": """
- Li, F., Tong, J., Fang, X., Cheng, C., Kahan, B. C., & Wang, B. (2025). Model-robust
  standardization in cluster-randomized trials. Statistics in Medicine. doi:10.1002/sim.70270""",
    "liang_1986": """
- Liang, K.-Y., & Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
  models. Biometrika, 73(1), 13-22. doi:10.1093/biomet/73.1.13""",
    "lin_1989": """
- Lin, D. Y., & Wei, L. J. (1989). The robust inference for the Cox proportional hazards
  model. Journal of the American Statistical Association, 84(408), 1074-1078.
  doi:10.1080/01621459.1989.10478874""",
    "lorenz_2011": """
- Lorenz, D. J., Datta, S., & Harkema, S. J. (2011). Marginal association measures for
  clustered data. Statistics in Medicine, 30(27), 3181-3191. doi:10.1002/sim.4368""",
    "lunceford_2004": """
- Lunceford, J. K., & Davidian, M. (2004). Stratification and weighting via the propensity
  score in estimation of causal treatment effects: A comparative study. Statistics in Medicine,
  23(19), 2937-2960. doi:10.1002/sim.1903""",
    "mancl_2001": """
- Mancl, L. A., & DeRouen, T. A. (2001). A covariance estimator for GEE with improved
  small-sample properties. Biometrics, 57(1), 126-134. doi:10.1111/j.0006-341X.2001.00126.x""",
    "mccullagh_1980": """
- McCullagh, P. (1980). Regression models for ordinal data. Journal of the Royal Statistical
  Society, Series B, 42(2), 109-127. doi:10.1111/j.2517-6161.1980.tb01109.x""",
    "mitani_2019": """
- Mitani, A. A., Kaye, E. K., & Nelson, K. P. (2019). Marginal analysis of ordinal clustered
  longitudinal data with informative cluster size. Biometrics, 75(3), 938-949.
  doi:10.1111/biom.13050""",
    "murtaugh_1994": """
- Murtaugh, P. A., Dickson, E. R., Van Dam, G. M., Malinchoc, M., Grambsch, P. M., Langworthy,
  A. L., & Gips, C. H. (1994). Primary biliary cirrhosis: Prediction of short-term survival
  based on repeated patient visits. Hepatology, 20(1), 126-134. doi:10.1002/hep.1840200120""",
    "nevalainen_2017": """
- Nevalainen, J., Oja, H., & Datta, S. (2017). Tests for informative cluster size using a
  novel balanced bootstrap scheme. Statistics in Medicine, 36(16), 2630-2640.
  doi:10.1002/sim.7288""",
    "obuchowski_1997": """
- Obuchowski, N. A. (1997). Nonparametric analysis of clustered ROC curve data. Biometrics,
  53(2), 567-578. doi:10.2307/2533958""",
    "paper": """
- Nevalainen, J., Datta, S., & Oja, H. Inference on the marginal distribution of clustered
  data with informative cluster size. Statistical Papers. arXiv:1803.01175""",
    "parente_2016": """
- Parente, P. M. D. C., & Santos Silva, J. M. C. (2016). Quantile regression with clustered
  data. Journal of Econometric Methods, 5(1), 1-15.""",
    "pinheiro_2000": """
- Pinheiro, J. C., & Bates, D. M. (2000). Mixed-effects models in S and S-PLUS. Springer.
  doi:10.1007/b98882""",
    "portnoy_1997": """
- Portnoy, S., & Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise: Computability
  of squared-error versus absolute-error estimators. Statistical Science, 12(4), 279-300.
  doi:10.1214/ss/1030037960""",
    "pustejovsky_2018": """
- Pustejovsky, J. E., & Tipton, E. (2018). Small-sample methods for cluster-robust variance
  estimation and hypothesis testing in fixed effects models. Journal of Business & Economic
  Statistics, 36(4), 672-683. doi:10.1080/07350015.2016.1247004""",
    "reiter_2007": """
- Reiter, J. P. (2007). Small-sample degrees of freedom for multi-component significance tests
  with multiple imputation for missing data. Biometrika, 94(2), 502-508.
  doi:10.1093/biomet/asm028""",
    "royston_2013": """
- Royston, P., & Parmar, M. K. B. (2013). Restricted mean survival time: An alternative to the
  hazard ratio for the design and analysis of randomized trials with a time-to-event outcome.
  BMC Medical Research Methodology, 13, 152. doi:10.1186/1471-2288-13-152""",
    "rubin_1987": """
- Rubin, D. B. (1987). Multiple imputation for nonresponse in surveys. John Wiley & Sons.
  doi:10.1002/9780470316696""",
    "satterthwaite_1946": """
- Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance
  components. Biometrics Bulletin, 2(6), 110-114. doi:10.2307/3002019""",
    "seaman_2014": """
- Seaman, S., Pavlou, M., & Copas, A. (2014). Review of methods for handling confounding by
  cluster and informative cluster size in clustered data. Statistics in Medicine, 33(30),
  5371-5387. doi:10.1002/sim.6277""",
    "van_calster_2016": """
- Van Calster, B., Nieboer, D., Vergouwe, Y., De Cock, B., Pencina, M. J., & Steyerberg, E. W.
  (2016). A calibration hierarchy for risk models was defined: From utopia to empirical data.
  Journal of Clinical Epidemiology, 74, 167-176. doi:10.1016/j.jclinepi.2015.12.005""",
    "williamson_2003": """
- Williamson, J. M., Datta, S., & Satten, G. A. (2003). Marginal analyses of clustered data
  when cluster size is informative. Biometrics, 59(1), 36-42. doi:10.1111/1541-0420.00005""",
    "yang_2012": """
- Yang, D., & Dalton, J. E. (2012). A unified approach to measuring the effect size between
  two groups using SAS. SAS Global Forum 2012, Paper 335-2012.""",
    "zou_2004": """
- Zou, G. (2004). A modified Poisson regression approach to prospective studies with binary
  data. American Journal of Epidemiology, 159(7), 702-706. doi:10.1093/aje/kwh090""",
}
