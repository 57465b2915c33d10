"""The coverage of confidence limits and the size of tests, study by study."""
