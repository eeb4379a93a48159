<!-- Tells a CFD of each registration. It needs the phone's own REGISTER, and the 200 to it. -->
<InitialFilterCriteria>
  <Priority>90</Priority>
  <TriggerPoint>
    <ConditionTypeCNF>0</ConditionTypeCNF>
    <SPT><Group>0</Group><Method>REGISTER</Method></SPT>
  </TriggerPoint>
  <ApplicationServer>
    <ServerName>sip:127.0.1.8:5060</ServerName>
    <DefaultHandling>0</DefaultHandling>
    <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>
  </ApplicationServer>
</InitialFilterCriteria>
