# Fits one of R's models for each line of input: METHOD SETTING TRAIN_CSV NEW_CSV OUTPUT_FILE.
# It writes the predicted effect for each new row, then any intervals' half widths, and answers "done".
suppressPackageStartupMessages({library(data.table); library(grf); library(partykit)})

models <- list(
  glmtree = function(train, new, setting) {
    features <- paste(setdiff(names(train), c("t", "y")), collapse = " + ")
    formula <- as.formula(paste("y ~ t |", features))
    # Tuned, it tests the treatment's coefficient alone. Centring parts that from the intercept.
    train$t <- train$t - 0.5
    tree <- if (setting < 0) glmtree(formula, data = train, family = binomial) else
      glmtree(formula, data = train, family = binomial, parm = 2, trim = 0.05,
              maxdepth = setting + 1)
    rate <- function(t) predict(tree, newdata = cbind(new, t = t), type = "response")
    rate(0.5) - rate(-0.5)
  },
  grf = function(train, new, setting) {
    x <- as.matrix(train[names(new)])
    forest <- causal_forest(x, train$y, train$t, W.hat = mean(train$t), num.trees = 100,
                            min.node.size = setting, ci.group.size = 1, num.threads = 1, seed = 0)
    predict(forest, as.matrix(new), num.threads = 1)$predictions
  },
  grf_intervals = function(train, new, setting) {
    forest <- causal_forest(as.matrix(train[names(new)]), train$y, train$t, W.hat = mean(train$t),
                            min.node.size = setting, num.threads = 1, seed = 0,
                            compute.oob.predictions = FALSE)
    found <- predict(forest, as.matrix(new), estimate.variance = TRUE, num.threads = 1)
    c(found$predictions, qnorm(0.975) * sqrt(found$variance.estimates))
  },
  grf_tree = function(train, new, setting) {
    x <- as.matrix(train[names(new)])
    tree <- causal_forest(x, train$y, train$t, W.hat = mean(train$t), Y.hat = mean(train$y),
                          num.trees = 1, ci.group.size = 1, sample.fraction = 1, honesty = FALSE,
                          mtry = 10 * ncol(x), min.node.size = 100, num.threads = 1, seed = 0,
                          compute.oob.predictions = FALSE)
    # grf has no depth, so its tree is followed for that many levels.
    nodes <- get_tree(tree, 1)$nodes
    effects <- function(number, depth, rows, others) {
      node <- nodes[[number]]
      if (node$is_leaf || depth == 0)
        return(others * (mean(train$y[rows & train$t == 1]) - mean(train$y[rows & train$t == 0])))
      left <- x[, node$split_variable] <= node$split_value
      new_left <- new[[node$split_variable]] <= node$split_value
      effects(node$left_child, depth - 1, rows & left, others & new_left) +
        effects(node$right_child, depth - 1, rows & !left, others & !new_left)
    }
    effects(1, setting, TRUE, rep(TRUE, nrow(new)))
  }
)

requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  words <- strsplit(line, "\t")[[1]]
  tables <- lapply(words[3:4], fread, data.table = FALSE, stringsAsFactors = TRUE, nThread = 1)
  effects <- models[[words[1]]](tables[[1]], tables[[2]], as.numeric(words[2]))
  writeBin(as.numeric(effects), words[5])
  cat("done\n")
  flush(stdout())
}
