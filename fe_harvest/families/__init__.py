"""The discretisations of spatial stocks, age-structured stocks and yearly cohorts."""
