"""Files: tables, HDF5, TensorBoard, plots and the report. Knows not how a step is taken."""
