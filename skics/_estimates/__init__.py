"""Any estimates with their influences: tables, contrasts, tests, reports and plots."""
