// Starts `slicstan lsp` for SlicStan files, and again when its settings change.
const { homedir } = require("os");
const { commands, window, workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

// VS Code expands nothing in an extension's settings.
function expanded(path) {
  const project = workspace.workspaceFolders?.[0]?.uri.fsPath;
  return path
    .replace(/^~(?=$|[/\\])|\$\{userHome\}/g, () => homedir())
    .replace(/\$\{workspaceFolder\}/g, (written) => project ?? written);
}

async function stop() {
  if (client?.isRunning()) await client.stop();
}

async function restart(outputChannel, fileEvents) {
  await stop().catch(() => {}); // A server that is too busy to stop is killed.
  const settings = workspace.getConfiguration("slicstan");
  const command = expanded(settings.get("command"));
  const args = ["lsp", ...settings.get("includePaths").flatMap((folder) => ["-I", expanded(folder)])];
  const options = { documentSelector: [{ language: "slicstan" }], outputChannel, synchronize: { fileEvents } };
  client = new LanguageClient("slicstan", "SlicStan", { command, args }, options);
  await client.start().catch(() => void offerSetting(command));
}

async function offerSetting(command) {
  const message = `Cannot run "${command} lsp". Set slicstan.command to the full path of slicstan.`;
  if (await window.showErrorMessage(message, "Open Settings")) {
    await commands.executeCommand("workbench.action.openSettings", "slicstan.command");
  }
}

exports.activate = (context) => {
  const output = window.createOutputChannel("SlicStan");
  const files = workspace.createFileSystemWatcher("**/*.slic");
  let started = restart(output, files);
  const listener = workspace.onDidChangeConfiguration((change) => {
    if (change.affectsConfiguration("slicstan")) started = started.finally(() => restart(output, files));
  });
  context.subscriptions.push(output, files, listener);
};

exports.deactivate = stop;
