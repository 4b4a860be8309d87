"""One module for each area of the API. Each adds its methods to AsyncRedcap. Private."""
