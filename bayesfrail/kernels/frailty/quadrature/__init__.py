"""Frailty integrals by quadrature, where no Laplace transform gives them: interval censoring and loadings."""
