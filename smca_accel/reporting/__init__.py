"""Pictures and the HTML report, from fitted models. A picture is a Vega-Lite specification."""
