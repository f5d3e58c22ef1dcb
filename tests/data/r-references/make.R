# Simulates the tables in this folder, and stores what FactoMineR and missMDA compute from them.
# Run it here with `Rscript make.R`. It needs the R packages FactoMineR, missMDA and jsonlite.

library(FactoMineR)
library(missMDA)

set.seed(1)

# Each table is read back from its file, so that R analyses exactly what the tests read.
stored <- function(table, name, named_rows = FALSE) {
  path <- paste0(name, ".csv")
  write.csv(table, path, row.names = named_rows, quote = FALSE, na = "")
  read.csv(path, row.names = if (named_rows) 1, na.strings = "", stringsAsFactors = TRUE)
}

two_factors <- function(n, k) matrix(rnorm(2 * n), n) %*% matrix(rnorm(2 * k), 2) + rnorm(n * k)

# FactoMineR keeps a level's name if it is unique, so levels are named as in "q1=a".
named_levels <- function(table) {
  for (name in names(table)) {
    if (is.factor(table[[name]])) levels(table[[name]]) <- paste0(name, "=", levels(table[[name]]))
  }
  table
}

with_gaps <- function(table, share) {
  table[matrix(runif(prod(dim(table))) < share, nrow(table))] <- NA
  table
}

scores <- two_factors(40, 8)
answers <- lapply(1:7, function(k) cut(rank(scores[, k]^3), 2 + k %% 3, letters[1:(2 + k %% 3)]))
survey <- data.frame(setNames(answers, paste0("q", 1:7)), age = round(40 + 8 * scores[, 8], 1))
survey_gaps <- named_levels(stored(with_gaps(survey[1:6], 0.08), "survey_gaps"))
survey <- named_levels(stored(survey, "survey"))

counts <- matrix(rpois(12 * 7, 15 * exp(0.25 * two_factors(12, 7))), 12)
dimnames(counts) <- list(paste0("r", 1:12), paste0("c", 1:7))
counts <- stored(counts, "counts", named_rows = TRUE)

numbers <- round(sweep(two_factors(24, 6), 2, 1:6, "*") + 20, 2)
measurements <- data.frame(setNames(data.frame(numbers), paste0("m", 1:6)), site = c("x", "y", "z"))
measurements_gaps <- stored(with_gaps(measurements[1:6], 0.1), "measurements_gaps")
measurements <- named_levels(stored(measurements, "measurements"))

entry <- function(values, rows = NULL) {
  values <- as.matrix(values)
  list(
    rows = I(if (is.null(rows)) rownames(values) else rows),
    columns = I(paste0("dim", seq_len(ncol(values)))),
    values = unname(values)
  )
}

entries <- function(result, keys) {
  setNames(lapply(keys, function(key) entry(result[[key]])), sub(".", "_", keys, fixed = TRUE))
}

spectrum <- function(fit) {
  list(eigenvalues = fit$eig[, 1], percent = fit$eig[, 2], cumulative_percent = fit$eig[, 3])
}

active <- c("coord", "contrib", "cos2")
placed <- c("coord", "cos2")

mca <- function(fit) {
  c(spectrum(fit), list(
    row = entries(fit$ind, active),
    category = entries(fit$var, c(active, "v.test")),
    eta2 = entry(fit$var$eta2)
  ))
}

supplementary_levels <- function(fit) {
  list(
    category_sup = entries(fit$quali.sup, c(placed, "v.test")),
    eta2_sup = entry(fit$quali.sup$eta2)
  )
}

references <- list()

fit <- MCA(survey, ncp = 3, quali.sup = 7, quanti.sup = 8, graph = FALSE)
references$mca <- c(
  mca(fit), supplementary_levels(fit), list(quanti_sup = list(cor = entry(fit$quanti.sup$coord)))
)

weights <- round(runif(34, 0.5, 3), 2)
fit <- MCA(survey[1:6], ncp = 3, ind.sup = 35:40, row.w = weights, graph = FALSE)
references$mca_weighted <- c(
  mca(fit), list(row_weights = weights, row_sup = entries(fit$ind.sup, placed))
)

excluded <- c("q1=b", "q5=d")
positions <- match(excluded, unlist(lapply(survey[1:6], levels)))
fit <- MCA(survey[1:6], ncp = 3, excl = positions, graph = FALSE)
references$mca_specific <- c(mca(fit), list(excluded = excluded))

fit <- MCA(survey[1:6], ncp = 3, method = "Burt", graph = FALSE)
references$mca_burt <- c(spectrum(fit), list(category = entries(fit$var, "coord")))

references$mca_missing_as_level <- spectrum(MCA(survey_gaps, graph = FALSE))

fit <- CA(counts, ncp = 4, row.sup = 11:12, col.sup = 6:7, graph = FALSE)
test <- chisq.test(counts[1:10, 1:5])
references$ca <- c(spectrum(fit), list(
  row = c(entries(fit$row, active), list(inertia = entry(fit$row$inertia, rownames(counts)[1:10]))),
  column = c(entries(fit$col, active), list(inertia = entry(fit$col$inertia, names(counts)[1:5]))),
  row_sup = entries(fit$row.sup, placed),
  column_sup = entries(fit$col.sup, placed),
  total_inertia = sum(fit$eig[, 1]),
  chi_square = list(
    statistic = test$statistic, df = test$parameter, p_value = test$p.value, n = sum(test$observed)
  )
))

pca <- function(scale, row_weights = NULL, column_weights = NULL) {
  fit <- PCA(
    measurements,
    scale.unit = scale, ncp = 3, quanti.sup = 6, quali.sup = 7,
    row.w = row_weights, col.w = column_weights, graph = FALSE
  )
  variables <- names(measurements)[1:5]
  c(spectrum(fit), supplementary_levels(fit), list(
    scaled = scale, row_weights = row_weights, column_weights = column_weights,
    row = entries(fit$ind, active),
    variable = entries(fit$var, c(active, "cor")),
    center = entry(fit$call$centre, variables),
    scale = entry(fit$call$ecart.type, variables),
    quanti_sup = entries(fit$quanti.sup, c(placed, "cor"))
  ))
}
references$pca <- pca(TRUE)
references$pca_unscaled <- pca(FALSE)
references$pca_weighted <- pca(TRUE, round(runif(24, 0.5, 3), 2), round(runif(5, 0.5, 3), 2))

for (method in c("Regularized", "EM")) {
  for (scale in c(TRUE, FALSE)) {
    imputed <- imputePCA(
      measurements_gaps,
      ncp = 2, scale = scale, method = method, threshold = 1e-20, maxiter = 100000
    )
    name <- paste(tolower(method), if (scale) "scaled" else "unscaled", sep = "_")
    references$impute_pca[[name]] <- unname(imputed$completeObs)
  }
}

imputed <- imputeMCA(survey_gaps, ncp = 2, threshold = 1e-20, maxiter = 100000)
fit <- MCA(survey_gaps, tab.disj = imputed$tab.disj, graph = FALSE)
references$impute_mca <- list(indicator = unname(imputed$tab.disj), eigenvalues = fit$eig[, 1])

versions <- sapply(c("FactoMineR", "missMDA"), function(name) format(packageVersion(name)))
references$versions <- as.list(c(versions, R = format(getRversion())))
jsonlite::write_json(references, "references.json", auto_unbox = TRUE, digits = I(13), null = "null")
