trial <-
structure(list(dose = structure(c(3L, 2L, 3L, 2L), levels = c("none", 
"low", "high"), class = "factor"), site = c("Zürich", "NA", 
"Bern", "Bern"), day = structure(c(2, 19782, -3654, 19783), class = "Date"), 
    seen = structure(c(151200, 237600, 324000, 410400), class = c("POSIXct", 
    "POSIXt"), tzone = "UTC"), down = 4:1, y = structure(c(1.5, 
    NA, -2.25, 40), label = "Weight"), cured = structure(c(0, 
    1, 1, 0), labels = c(no = 0, yes = 1), class = c("haven_labelled", 
    "vctrs_vctr", "double")), age = structure(c(30, 41, 90, 30
    ), labels = c(`90 or older` = 90), class = c("haven_labelled", 
    "vctrs_vctr", "double")), rating = structure(c(1, 3, 9, -1
    ), labels = c(bad = 1, fair = 2, good = 3, refused = 9), na_values = 9, na_range = c(-5, 
    -1), class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", 
    "double"))), row.names = c(NA, -4L), class = "data.frame")
