"""Read a scanner's export: DICOM, or the output of dcm2niix or the hMRI toolbox."""
