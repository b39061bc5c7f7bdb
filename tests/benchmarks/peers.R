# Rscript peers.R WORKLOAD prints the trials that R simulates and analyses in one second of processor time.
# Each workload returns the number of trials that one call made.

logistic <- function() {
  link <- binomial()
  function() {
    design <- cbind(1, rnorm(200, sd = 0.5))
    fitted <- glm.fit(design, rbinom(200, 1, plogis(design %*% c(-0.5, 0.8))), family = link)
    chol2inv(fitted$R)
    1
  }
}

sigmoid <- function() {
  given <- rep(c(0, 25, 50, 150), each = 54)
  limits <- matrix(c(0.15, 0.5, 225, 10), 2)
  function() {
    DoseFinding::fitMod(given, rnorm(216, 1 / (1 + (50 / given)^3)), model = "sigEmax", bnds = limits)
    1
  }
}

crossover <- function() {
  rows <- expand.grid(period = 0:3, id = 0:11)
  rows$log_dose <- log(c(10, 30, 100, 300))[(rows$period + rows$id %/% 3) %% 4 + 1]
  function() {
    rows$log_auc <- rnorm(48, rep(rnorm(12, 2, 0.3), each = 4) + 1.02 * rows$log_dose, sqrt(log1p(0.15^2)))
    vcov(lme4::lmer(log_auc ~ log_dose + factor(period) + (1 | id), rows))
    1
  }
}

ode <- function() {
  equations <- rxode2::rxode2("
    level = body / volume
    d/dt(depot) = -ka * depot
    d/dt(body) = ka * depot - vmax * level / (level + 2)
    d/dt(marker) = 10 - 9 * level / (level + 1.5) - marker / 10
    marker(0) = 100")
  regimen <- rbind(data.frame(time = seq(0, 72, 12), amt = 100, evid = 1, cmt = 1), c(120, 0, 0, 1))
  function() {
    typical <- c(ka = 1, volume = 20, vmax = 12)
    people <- as.data.frame(lapply(typical, function(median) median * exp(rnorm(5000, sd = 0.3))))
    rxode2::rxSolve(equations, people, regimen, atol = 1e-6, rtol = 1e-6, cores = 1, returnType = "data.frame")
    50
  }
}

spent <- function() sum(proc.time()[c("user.self", "sys.self")])
work <- match.fun(commandArgs(trailingOnly = TRUE))()
invisible(suppressMessages(work()))
trials <- 0
began <- spent()
while (spent() < began + 5) trials <- trials + suppressMessages(work())
cat(trials / (spent() - began), "\n")
