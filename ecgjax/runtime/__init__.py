"""The machine: devices, hosts, launchers, the compilation cache and process tuning."""
