# Simulates mixed.csv, and stores what FactoMineR and missMDA compute from it in mixed.json.
# Run it here with `Rscript make_mixed.R`. It needs the R packages FactoMineR, missMDA and jsonlite.

library(FactoMineR)
library(missMDA)

set.seed(2)
n <- 50
scores <- matrix(rnorm(2 * n), n) %*% matrix(rnorm(2 * 12), 2) + rnorm(n * 12)
label <- function(k, count) cut(rank(scores[, k]), count, letters[1:count])
number <- function(k) round(20 + k * scores[, k], 2)
table <- data.frame(
  q1 = label(1, 2), q2 = label(2, 3), q3 = label(3, 4), m1 = number(4), m2 = number(5),
  m3 = number(6), m4 = number(7), m5 = number(8), q4 = label(9, 3), m6 = number(10),
  site = label(11, 3), age = number(12)
)
gaps <- table[1:10]
gaps[matrix(runif(n * 10) < 0.08, n)] <- NA

# Each table is read back from its file, and its levels are named as in "q1=a".
stored <- function(table, path) {
  write.csv(table, path, row.names = FALSE, quote = FALSE, na = "")
  table <- read.csv(path, na.strings = "", stringsAsFactors = TRUE)
  for (name in names(Filter(is.factor, table))) {
    levels(table[[name]]) <- paste0(name, "=", levels(table[[name]]))
  }
  table
}
table <- stored(table, "mixed.csv")
gaps <- stored(gaps, "mixed_gaps.csv")

entry <- function(values) {
  values <- as.matrix(values)
  list(rows = I(rownames(values)), columns = I(paste0("dim", 1:ncol(values))), values = unname(values))
}
both <- function(result) list(coord = entry(result$coord), contrib = entry(result$contrib))
results <- function(fit, weights) {
  list(
    weights = weights, eigenvalues = fit$eig[1:3, 1], percent = fit$eig[1:3, 2],
    row = both(fit$ind), level = both(fit$quali.var), measurement = both(fit$quanti.var)
  )
}

references <- list()
for (name in c("plain", "weighted")) {
  weights <- if (name == "weighted") round(runif(n, 0.5, 3), 2)
  fit <- FAMD(table[1:10], ncp = 3, row.w = weights, graph = FALSE)
  references$famd[[name]] <- c(results(fit, weights), list(variable = both(fit$var)))
  fit <- MFA(
    table[1:10], group = c(3, 3, 2, 2), type = c("n", "s", "c", "m"), ncp = 3,
    name.group = c("labels", "scaled", "centred", "both"), row.w = weights, graph = FALSE
  )
  references$mfa[[name]] <- c(results(fit, weights), list(
    block = both(fit$group), rv = unname(fit$group$RV[1:4, 1:4]), partial = entry(fit$ind$coord.partiel)
  ))
}

fit <- FAMD(table, ncp = 3, sup.var = 11:12, graph = FALSE)
described <- dimdesc(fit, axes = 1, proba = 1)[[1]]
references$described <- c(
  lapply(described[c("quanti", "quali", "category")], entry),
  list(rows = entry(fit$ind$coord), site = entry(fit$quali.sup$coord))
)

imputed <- imputeFAMD(gaps, ncp = 2, threshold = 1e-20, maxiter = 20000)
references$imputed <- setNames(data.frame(imputed$tab.disj), colnames(imputed$tab.disj))

versions <- sapply(c("FactoMineR", "missMDA"), function(name) format(packageVersion(name)))
references$versions <- as.list(c(versions, R = format(getRversion())))
jsonlite::write_json(
  references, "mixed.json", auto_unbox = TRUE, digits = I(13), null = "null", dataframe = "columns"
)
