# Writes r_figures.json. From the repository's root:
#
#     python tests/outside/r_examples.py examples
#     Rscript tests/outside/r_figures.R examples tests/outside/r_figures.json
suppressMessages({
  library(gmm)
  library(sandwich)
  library(jsonlite)
})
paths <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(paths[1], paste0(name, ".csv")))
mroz <- read("mroz")
macro <- read("macro")

# Each example's moments are a residual times instruments.
example <- function(z, residual, slope, start) {
  list(
    z = z, start = start,
    g = function(b, x) z * residual(b),
    gradv = function(b, x) crossprod(z, slope(b)) / nrow(z)
  )
}
x <- with(mroz, cbind(1, exper, expersq, educ))
z <- with(mroz, cbind(1, exper, expersq, motheduc, fatheduc))
linear <- example(z, function(b) c(mroz$lwage - x %*% b), function(b) -x, c(0, 0.04, 0, 0.06))
exponential <- example(
  z, function(b) c(mroz$wage - exp(x %*% b)), function(b) -x * c(exp(x %*% b)), c(0.3, 0, 0, 0.07)
)
lagged <- head(macro, -1)
now <- tail(macro, -1)
priced <- function(b) now$growth^-b[2] * now$ret
euler <- example(
  cbind(1, lagged$growth, lagged$ret), function(b) b[1] * priced(b) - 1,
  function(b) cbind(priced(b), -b[1] * priced(b) * log(now$growth)), c(1, 1)
)

# optim's steps are in units of parscale, so it is given the first step's standard errors.
control <- function(scale) list(reltol = 1e-16, maxit = 3000, parscale = scale)
first_step <- function(e, ...) {
  fit <- function(start, scale) {
    gmm(e$g, e$z, start, e$gradv, weightsMatrix = solve(crossprod(e$z) / nrow(e$z)),
        control = control(scale), ...)
  }
  rough <- fit(e$start, rep(0.01, length(e$start)))
  fit(coef(rough), sqrt(diag(vcov(rough))))
}
figures <- function(fit) {
  list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))), j = fit$objective * fit$n)
}
run_gmm <- function(e, kernel, bw, center) {
  options <- list(vcov = if (kernel == "") "MDS" else "HAC", centeredVcov = center, prewhite = 0)
  if (kernel != "") options <- c(options, kernel = kernel, bw = bw, tol = 0)
  first <- do.call(first_step, c(list(e), options))
  # gmm's own first step has identity weights, under which optim stops far from the minimum.
  # Gauss-Newton steps find it, so that optim has only to stay there.
  start <- coef(first)
  for (step in 1:200) start <- start - qr.solve(e$gradv(start), colMeans(e$g(start)), tol = 1e-14)
  run <- function(type) {
    figures(do.call(gmm, c(options, list(
      g = e$g, x = e$z, t0 = start, gradv = e$gradv, type = type, crit = 1e-7,
      itermax = 30, control = control(sqrt(diag(vcov(first))))
    ))))
  }
  list(onestep = figures(first), twostep = run("twoStep"), iterated = run("iterative"),
       cue = run("cue"))
}
kernels <- function(e, center) {
  list(
    robust = run_gmm(e, "", 0, center), bartlett = run_gmm(e, "Bartlett", 5, center),
    parzen = run_gmm(e, "Parzen", 5, center), qs = run_gmm(e, "Quadratic Spectral", 4, center)
  )
}
run_formula <- function(...) {
  figures(gmm(lwage ~ exper + expersq + educ, ~ exper + expersq + motheduc + fatheduc,
              data = mroz, ...))
}
run_gel <- function(e) {
  first <- first_step(e, vcov = "MDS")
  sapply(c("EL", "ET", "CUE", "ETEL"), simplify = FALSE, function(type) {
    fit <- first
    # Nelder-Mead is restarted, since its simplex can collapse early.
    for (round in 1:2) {
      fit <- gel(e$g, e$z, coef(fit), e$gradv, type = type, Lambdacontrol = list(rel.tol = 1e-15),
                 control = control(sqrt(diag(vcov(first))) / 100))
    }
    list(
      params = unname(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
      lambda = unname(c(fit$lambda)), probabilities = signif(head(c(fit$pt), 25), 9),
      tests = as.numeric(specTest(fit)$test[, 1])
    )
  })
}
bandwidth <- function(kernel, series) {
  bwAndrews(matrix(series - mean(series)), kernel = kernel, prewhite = 0, weights = 1)
}

write_json(list(
  versions = list(R = format(getRversion()), gmm = format(packageVersion("gmm")),
                  sandwich = format(packageVersion("sandwich"))),
  gmm = list(
    euler = list(centered = kernels(euler, TRUE), uncentered = kernels(euler, FALSE)),
    exponential = list(
      centered = list(robust = run_gmm(exponential, "", 0, TRUE)),
      uncentered = list(robust = run_gmm(exponential, "", 0, FALSE))
    )
  ),
  formula = list(
    iid = run_formula(vcov = "iid"), robust = run_formula(vcov = "MDS"),
    bartlett = run_formula(kernel = "Bartlett", bw = 5, prewhite = 0)
  ),
  gel = list(linear = run_gel(linear), exponential = run_gel(exponential)),
  bandwidth = lapply(macro, function(series) {
    lapply(list(bartlett = "Bartlett", parzen = "Parzen", qs = "Quadratic Spectral"), bandwidth,
           series)
  })
), paths[2], digits = I(12), auto_unbox = TRUE, pretty = TRUE)
