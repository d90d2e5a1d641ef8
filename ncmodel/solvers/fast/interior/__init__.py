"""The interior engine: Newton steps on barrier problems, with one factorisation each."""
