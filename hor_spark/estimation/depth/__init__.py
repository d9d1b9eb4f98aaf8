"""The response by depth of discount: each band of depths' rate ratio, beside the fitted curve."""
