// Starts `slicstan lsp` for SlicStan files.
const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = () => {
  const settings = workspace.getConfiguration("slicstan");
  const args = ["lsp", ...settings.get("includePaths").flatMap((folder) => ["-I", folder])];
  client = new LanguageClient(
    "slicstan",
    "SlicStan",
    { command: settings.get("command"), args },
    {
      documentSelector: [{ language: "slicstan" }],
      synchronize: { fileEvents: workspace.createFileSystemWatcher("**/*.slic") },
    },
  );
  return client.start();
};

exports.deactivate = () => client?.stop();
