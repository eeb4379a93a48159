<?xml version="1.0" encoding="UTF-8"?>
<scenario name="aka-register">
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@ims.test>;tag=r[call_number]
    To: <sip:[service]@ims.test>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port]>
    Authorization: Digest username="[service]@ims.test", realm="ims.test", uri="sip:ims.test", nonce="", response=""
    Expires: 600000
    Supported: path
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="401" auth="true"/>
  <!-- SIPp checks the network's MAC, and gives up if it is wrong. -->
  <send retrans="500"><![CDATA[
    REGISTER sip:ims.test SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
    Max-Forwards: 70
    From: <sip:[service]@ims.test>;tag=r[call_number]
    To: <sip:[service]@ims.test>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[service]@[local_ip]:[local_port]>
    [authentication aka_K=0123456789abcdef aka_OP=fedcba9876543210 aka_AMF=AM]
    Expires: 600000
    Supported: path
    Content-Length: 0
  ]]></send>
  <recv response="100" optional="true"/>
  <recv response="200"/>
</scenario>
