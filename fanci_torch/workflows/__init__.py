"""Many trainings under another program's control: PySCF's active-space methods, and geomeTRIC."""
