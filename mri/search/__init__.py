"""The search behind `mri.solve`: sample, extract, verify, count, then refine or split."""
