"""The default variant: the quasi-Newton, Newton, interior and splitting engines, and the choice of one."""
