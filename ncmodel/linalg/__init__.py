"""Linear algebra on plain arrays and operators. Import from the modules: they load lazily."""
