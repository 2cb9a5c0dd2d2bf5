# Writes the files of this folder: Rscript write.R
m <- matrix(c(2, 0, 0, 1, 1, 2, 0, 0, 0, 0, 2, 0), nrow = 3, byrow = TRUE)
colours <- matrix(c("white", "red", "blue")[m + 1], nrow = 3, dimnames = list(1:3, letters[1:4]))
saveRDS(structure(m, class = c("bml", "matrix")), "classed.rds", compress = "xz")
saveRDS(colours, "colours.rds", compress = "bzip2")
saveRDS(data.frame(colours, stringsAsFactors = TRUE), "frame.rds", compress = FALSE)
saveRDS(matrix(c(NA, 1L, 2L)[m + 1], nrow = 3), "missing.rds", ascii = TRUE)
saveRDS(list(density = 0.4, grid = m, time = 7), "list.rds")
step <- compiler::cmpfun(function(grid) t(grid))
sizes <- 1:10
save(m, step, sizes, file = "workspace.RData")
runs <- list(m, last = m)
save(m, runs, file = "several.rda", version = 2)
