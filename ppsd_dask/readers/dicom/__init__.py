"""DICOM: a whole-slide image, as a file or a folder of levels, and other frames as a picture or a stack."""
