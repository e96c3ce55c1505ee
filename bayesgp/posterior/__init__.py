"""What a fit returns: marginals, predictions, draws and the summary, whichever engine ran."""
