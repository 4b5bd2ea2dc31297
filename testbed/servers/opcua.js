// An OPC UA server on loopback, built on node-opcua, whose tags a test sets through stdin.
//
// Its argument is JSON: {port, folder, types: {name: type}, readOnly: [name], secure, password}.
// Commands, one to a line: "set NAME V", "bad NAME V" (1 is bad, 2 uncertain), "refuse - V" (all
// writes) and "delay - MS" (the next write). It prints "ready", and then each write that lands.
const opcua = require("node-opcua");
const { StatusCodes, MessageSecurityMode, SecurityPolicy } = opcua;

const settings = JSON.parse(process.argv[2]);
const values = {};
const qualities = {};
const faults = { refuse: 0, delay: 0 };

function addTag(namespace, parent, name, type) {
  const dataType = opcua.DataType[type];
  const typed = (x) => (type === "Boolean" ? x !== 0 : type === "String" ? String(x) : x);
  const statuses = [StatusCodes.Good, StatusCodes.BadSensorFailure, StatusCodes.UncertainLastUsableValue];
  const access = settings.readOnly.includes(name) ? "CurrentRead" : "CurrentRead | CurrentWrite";
  values[name] = qualities[name] = 0;
  namespace.addVariable({
    organizedBy: parent,
    nodeId: `s=${name}`,
    browseName: name,
    dataType: type,
    accessLevel: access,
    userAccessLevel: access,
    minimumSamplingInterval: 10,
    value: {
      timestamped_get: () =>
        new opcua.DataValue({
          value: { dataType, value: typed(values[name]) },
          statusCode: statuses[qualities[name]],
          sourceTimestamp: new Date(),
        }),
      timestamped_set: (data, done) => {
        if (faults.refuse) return done(null, StatusCodes.BadNotWritable);
        const land = () => {
          values[name] = Number(data.value.value);
          console.log(`write ${name} ${values[name]}`);
          done(null, StatusCodes.Good);
        };
        faults.delay ? setTimeout(land, faults.delay) : land();
        faults.delay = 0;
      },
    },
  });
}

async function serve() {
  const manager = (name) =>
    new opcua.OPCUACertificateManager({
      rootFolder: `${settings.folder}/${name}`,
      automaticallyAcceptUnknownCertificate: true,
    });
  const server = new opcua.OPCUAServer({
    port: settings.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    serverInfo: { applicationUri: "urn:plc" },
    certificateFile: `${settings.folder}/plc.crt.pem`,
    privateKeyFile: `${settings.folder}/plc.pem`,
    serverCertificateManager: manager("pki"),
    userCertificateManager: manager("users"),
    securityModes: [settings.secure ? MessageSecurityMode.SignAndEncrypt : MessageSecurityMode.None],
    securityPolicies: [settings.secure ? SecurityPolicy.Basic256Sha256 : SecurityPolicy.None],
    allowAnonymous: !settings.password,
    userManager: { isValidUser: (user, password) => password === settings.password },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:plant");
  for (const [name, type] of Object.entries(settings.types)) {
    addTag(namespace, space.rootFolder.objects, name, type);
  }
  require("readline")
    .createInterface({ input: process.stdin })
    .on("line", (line) => {
      const [word, name, value] = line.split(" ");
      if (word === "set") values[name] = Number(value);
      else if (word === "bad") qualities[name] = Number(value);
      else faults[word] = Number(value);
    })
    .on("close", () => process.exit(0));
  await server.start();
  console.log("ready");
}

serve();
