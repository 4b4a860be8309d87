"""Many projects at once: queue by server -> export each -> note it in the manifest. Private."""
